"""Studies and folders that once gave a wrong number, or none, with no word of why."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import airfl_lightning as airfl
from airfl_lightning.__main__ import main
from airfl_lightning.aggregation import Codec
from airfl_lightning.core.errors import InputError
from airfl_lightning.options import read_config, resolve, to_yaml
from airfl_lightning.options.aggregator import build_aggregator
from airfl_lightning.studies.study import Study

pytestmark = pytest.mark.usefixtures("in_process")


@pytest.fixture
def small(tiny_npz, tmp_path):
    return {"dataset": tiny_npz, "num_nodes": 3, "rounds": 2, "out": tmp_path / "s", "quiet": True}


@pytest.mark.parametrize("option", ["model.lr", "model.loss", "codec.accuracy"])
def test_a_swept_option_does_not_hide_the_logged_column_of_its_name(option, made_up):
    name = option.rpartition(".")[2]
    out = made_up(lambda _, at, seed, r: {"mse": 1, name: at[option] * r}, grid={option: [1, 2]})
    assert list(airfl.table(out, name)[f"{name}_mean"]) == [4, 8]
    heading = airfl.table(out, name, across=name, format="markdown").splitlines()[0]
    assert heading.count("|") == 4


@pytest.mark.slow
def test_a_grid_over_the_learning_rate_gets_its_summary(small):
    result = airfl.sweep(grid={"model.lr": [0.01, 0.1]}, **small)
    summary = pd.read_csv(result.folder / "summary.csv")
    assert list(summary["lr_mean"]) == pytest.approx([0.01, 0.1])
    assert list(airfl.plot(result, "lr").axes[0].lines[0].get_xdata()) == [0.01, 0.1]


class Scaled(Codec):
    scale = 1

    def encode(self, values, context):
        context.log("scale", self.scale)
        return values * self.scale


@pytest.mark.slow
def test_classes_of_one_name_are_trials_of_their_own(small):
    made = {f"v{i}": type("Mine", (Scaled,), {"scale": s}) for i, s in enumerate((1, 10, 1))}
    result = airfl.sweep(variants={name: {"codec": kind} for name, kind in made.items()}, **small)
    assert (result.ran, list(result.results["scale"])) == (2, [1, 10, 1])
    with pytest.raises(InputError, match="code of --codec"):
        airfl.sweep(variants={"v0": {"codec": made["v1"]}}, **small)


def stages(**mapping):
    (point,) = Study.from_mapping(mapping).points()
    scheme, _ = build_aggregator(resolve(*point.layers))
    return [type(stage).__name__ for stage in scheme.stages().values()]


@pytest.mark.parametrize(
    ("shared", "preset", "lost"),
    [
        ({"codec": "topk"}, "OneBit", "codec Sign"),
        ({"codec": "none"}, "EnergyVote", "codec Sign"),
        ({"codec": "topk"}, "Compressed", "codec MessagePassing"),
        ({"server": "adam"}, "OneBit", "server Vote"),
        ({"uplink": "digital"}, "Blind", "uplink AnalogUplink"),
        ({"downlink": "analog"}, "ErrorFree", "downlink Ideal"),
        ({"downlink": "analog"}, "Tracking", "downlink Track"),
    ],
)
def test_a_shared_stage_does_not_push_out_a_presets_own(shared, preset, lost):
    for choice in ({"variants": {"a": {"aggregator": preset}}}, {"grid": {"aggregator": [preset]}}):
        with pytest.raises(InputError, match=f"{preset} would lose its {lost}"):
            stages(base=shared, **choice)
    with pytest.raises(InputError, match="would lose"):
        resolve(shared, {"aggregator": preset})
    assert (
        resolve(shared | {"aggregator": preset}, {"aggregator": preset}).items() >= shared.items()
    )


@pytest.mark.parametrize(
    ("shared", "own", "wanted"),
    [
        ({"base": {"codec": "topk"}}, {"aggregator": "ErrorFree"}, "TopK"),
        ({"base": {"codec": "topk"}}, {"aggregator": "OneBit", "codec": None}, "Sign"),
        ({"base": {"codec": "topk"}}, {"aggregator": "OneBit", "codec": "topk"}, "TopK"),
        ({"base": {"codec": ["topk", "sign"]}}, {"aggregator": "OneBit"}, "TopK Sign"),
        ({"base": {"aggregator": "OneBit"}}, {"codec": "topk"}, "TopK"),
        ({"base": {"downlink": "ideal"}}, {"aggregator": "OneBit"}, "Vote Ideal"),
        ({"base": {"downlink": "digital"}}, {"aggregator": "Blind"}, "DigitalBroadcast"),
        ({"grid": {"downlink": ["digital"]}}, {"aggregator": "Tracking"}, "DigitalBroadcast"),
    ],
)
def test_a_replacement_that_is_plainly_meant_is_made(shared, own, wanted):
    assert wanted in " ".join(stages(**shared, variants={"a": own}))


DIGITAL = {"uplink": "digital", "downlink": "digital"}


@pytest.mark.parametrize(
    ("chosen", "option"),
    [
        (DIGITAL | {"codec": "sign"}, "uplink.bits"),
        (DIGITAL | {"codec": ["topk", "sign"]}, "uplink.bits"),
        (DIGITAL | {"aggregator": "OneBit"}, "downlink.bits"),
        ({"aggregator": "Digital", "codec": "sign", "server": "vote"}, "aggregator.bits"),
    ],
)
def test_bits_for_signs_are_refused_unless_a_run_stored_them(chosen, option, tmp_path):
    with pytest.raises(InputError, match=f"--{option} would have no effect"):
        resolve(chosen | {option: 8})
    assert resolve(chosen | {option: 1})[option] == 1
    (tmp_path / "config.yaml").write_text(to_yaml(resolve(chosen) | {option: 8}))
    saved = read_config(tmp_path / "config.yaml")
    assert resolve(saved) == resolve(saved, chosen | {option: 8}) == resolve(chosen)


def test_bits_count_where_anything_but_signs_is_sent():
    assert (
        resolve(DIGITAL | {"codec": ["sign", "projection"], "uplink.bits": 8})["uplink.bits"] == 8
    )
    given = {"aggregator": "Digital", "codec": "sign", "aggregator.bits": 8}
    assert resolve(given)["aggregator.bits"] == 8


def test_a_delay_spread_is_set_aside_where_a_stored_run_or_a_later_layer_has_one_band(tmp_path):
    given = {"channel": "Multipath", "channel.delay_spread_samples": 3.0}
    spreads = [resolve(given, {"radio.num_subcarriers": m}) for m in (1, 16)]
    assert [options["channel.delay_spread_samples"] for options in spreads] == [None, 3]
    (tmp_path / "config.yaml").write_text(to_yaml(resolve(given)))
    assert resolve(read_config(tmp_path / "config.yaml"), given) == spreads[0]


@pytest.mark.slow
def test_draws_take_a_bandwidth_only_where_it_sets_noise_or_channels(tmp_path):
    def sweep(name, **parts):
        return airfl.sweep({"draws": 2, **parts}, tmp_path / name, quiet=True)

    wide = {"radio.bandwidth_hz": 1e6}
    idle = [{"base": wide}, {"variants": {"a": wide}}, {"grid": {"radio.bandwidth_hz": [1, 2]}}]
    for index, parts in enumerate(idle):
        with pytest.raises(InputError, match="bandwidth_hz would have no effect"):
            sweep(str(index), **parts)
        (tmp_path / str(index)).mkdir()
        stored = Study.from_mapping({"draws": 2, **parts}).to_yaml()
        (tmp_path / str(index) / "study.yaml").write_text(stored)
        assert sweep(str(index), **parts).ran
    echoes = {"channel": "Multipath", "radio.num_subcarriers": 8, "channel.delay_spread_ns": 500}
    for name, user in {"noise": {"radio.node_noise_figure_db": 5}, "echoes": echoes}.items():
        assert sweep(name, base=wide, variants={"user": user, "other": {}}).ran == 2


def cuts(text):
    rows = text.splitlines(keepends=True)
    return [
        text[: len(text) * 2 // 3],
        text[:-3],
        "".join(rows[:-1]),
        "".join(rows[:-2] + rows[-1:]),
    ]


@pytest.mark.slow
def test_a_finished_run_that_lost_rows_is_refused(small):
    folder = airfl.train(**small | {"rounds": 4}).folder
    for cut in cuts((folder / "metrics.csv").read_text()):
        (folder / "metrics.csv").write_text(cut)
        for command in (airfl.table, airfl.plot, airfl.load):
            with pytest.raises(InputError, match=r"metrics\.csv is damaged"):
                command(folder)


@pytest.mark.parametrize("name", ["curves.csv", "results.csv"])
def test_a_study_that_lost_rows_is_refused(name, made_up):
    out = made_up(lambda _, at, seed, r: {"accuracy": r / 7}, seeds=3)
    (out / "base/seed=0/metrics.csv").write_text("round,accuracy\n0,0\n")
    assert airfl.table(out)["accuracy_mean"][0] == pytest.approx(4 / 7)
    for cut in cuts((out / name).read_text()):
        (out / name).write_text(cut)
        for command in (airfl.table, airfl.plot, airfl.load):
            with pytest.raises(InputError, match=f"{name} is damaged"):
                command(out)


@pytest.mark.slow
@pytest.mark.parametrize("phases", [False, True])
def test_opening_a_folder_runs_no_code_that_it_names(phases, tmp_path, capsys):
    out = Path(shutil.copytree(Path(__file__).parent / "format-1", tmp_path / "study"))
    (tmp_path / "theirs.py").write_text(
        f"open({str(tmp_path / 'ran')!r}, 'w').close()\n"
        "from airfl_lightning.wireless import Rician as Cell\n"
        "from airfl_lightning.wireless.channels.phases import RandomPhases as Rule\n"
    )
    named = {"channel": f"{tmp_path}/theirs.py:Cell"}
    if phases:
        named = {"channel": "Surface", "channel.phases": f"{tmp_path}/theirs.py:Rule"}
    for config in out.glob("*/seed=0/config.yaml"):
        kept = {k: v for k, v in read_config(config).items() if not k.startswith("channel")}
        config.write_text(to_yaml(kept | named))
    with (out / "study.yaml").open("a") as file:
        file.write(f"tune: {{codec: ['{tmp_path}/theirs.py:Cell']}}\n")
    run = out / "fade-aware/seed=0"
    for folder in (out, run):
        airfl.load(folder)
        assert "placement" not in airfl.plot(folder)
    airfl.table(run)
    assert "--trust_code" in capsys.readouterr().out
    assert not (tmp_path / "ran").exists()
    assert main(["plot", str(run), "--trust_code"]) == 0
    assert (run / "figures/placement.csv").exists()
