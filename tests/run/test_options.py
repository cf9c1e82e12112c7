import math

import pytest

from airfl_lightning.core.errors import InputError
from airfl_lightning.options import build, parse_flags, read_config, resolve, to_yaml
from airfl_lightning.wireless import Radio, UniformForcing

CONFIG = "model:\n  lr: 1e-3\nradio:\n  server_noise_dbw: -50\n  node_noise_dbw: -inf\nseed: 010\n"


def from_flags(*words):
    return resolve(*parse_flags([str(word) for word in words]))


@pytest.mark.parametrize(
    "saved",
    [
        CONFIG.encode(),
        CONFIG.encode("utf-8-sig"),
        CONFIG.encode("utf-16"),
        CONFIG.replace("\n", "\r\n").encode("utf-8-sig"),
        CONFIG.replace("1e-3", '"1e-3"').encode(),
        b"model.lr: 0.001\nradio.node_noise_dbw: -.inf\nseed: 10\ndata:\n",
    ],
)
def test_config_files_as_people_save_them(saved, tmp_path):
    file = tmp_path / "my config é.yaml"
    file.write_bytes(saved)
    wanted = resolve() | {"model.lr": 0.001, "radio.node_noise_dbw": -math.inf, "seed": 10}
    assert from_flags("--config", file) == wanted


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("seed: 1\nseed: 2", "line 2: the key seed is given twice"),
        ("model.lr: 1\nmodel:\n  lr: 2", "model.lr is given twice"),
        ("model:\n\tlr: 1", "not tabs"),
        ("- 1", "option: value"),
        ("format_version: 2", "format_version 2"),
        ("radio:\n  num_antenas: 2", "Did you mean --radio.num_antennas"),
        ("model:\n  lr: 0,01", "--model.lr must be a number"),
        ("rounds:", "--rounds must be a whole number"),
        ("radio: 4", "--radio is a group"),
        ("seed: !!python/object/apply:os.getpid []", "line 1"),
    ],
)
def test_bad_config_files_name_the_cause(text, cause, tmp_path):
    (tmp_path / "bad.yaml").write_text(text)
    with pytest.raises(InputError, match=cause):
        from_flags("--config", tmp_path / "bad.yaml")


def test_flags_win_wherever_they_stand(tmp_path):
    (tmp_path / "a.yaml").write_text("seed: 1\nrounds: 7\ntest_every: 2")
    (tmp_path / "b.yaml").write_text("rounds: 8")
    options = from_flags(
        "--seed", 0, "--config", tmp_path / "a.yaml", f"--config={tmp_path}/b.yaml"
    )
    assert (options["seed"], options["rounds"], options["test_every"]) == (0, 8, 2)


def test_values_that_look_like_flags_and_text_that_looks_like_values():
    options = from_flags(
        *("--radio.server_power_dbw", "-1e-3", "--radio.server_noise_dbw", "-inf", "--resume"),
        *("--radio.node_power_dbw", "[0, -3e0]", "--data.dataset_args.size", "4"),
    )
    assert options["radio.server_power_dbw"] == -0.001
    assert options["radio.server_noise_dbw"] == -math.inf
    assert options["radio.node_power_dbw"] == [0, -3]
    assert options["data.dataset_args"] == {"size": 4}
    assert options["resume"] is True
    for text in ("2024", "1e3", "no", "a #b", "a: b", "[x]", "~"):
        assert from_flags("--out", text)["out"] == text


def test_a_plugins_options_may_come_before_it():
    options = from_flags("--design.threshold", "0.4", "--design", "truncatedinversion")
    assert build(options, "design").threshold == 0.4


def test_another_class_keeps_only_the_options_that_it_shares():
    earlier = {"channel.k_factor": 3, "channel.path_loss_exponent": 3}
    options = resolve(earlier, {"channel": "Rayleigh"})
    assert options["channel.path_loss_exponent"] == 3
    assert "channel.k_factor" not in options
    with pytest.raises(InputError, match="needs --channel Rician"):
        resolve(earlier | {"channel": "Rayleigh"})


def test_options_that_the_aggregator_cannot_use():
    assert "solver" not in resolve({"solver": "dc"}, {"aggregator": "ErrorFree"})
    with pytest.raises(InputError, match="--design would have no effect"):
        resolve({"design": "FadeAware", "aggregator": "Digital"})
    noise, ideal = {"radio.node_noise_dbw": -20}, {"aggregator": "IdealDownlink"}
    assert resolve(noise, ideal) == resolve(ideal)
    with pytest.raises(InputError, match="node_noise_dbw would have no effect"):
        resolve(noise | ideal)


def test_saved_options_read_back_the_same(tmp_path):
    options = from_flags(
        *("--solver", "exact", "--solver.tolerance_db", "1e-7", "--out", "1e3", "--data.dir", "no"),
        *("--data.dataset_args", "{a: [1, 2], b: {c: '010'}}", "--radio.node_noise_dbw", "-inf"),
    )
    (tmp_path / "saved.yaml").write_text(to_yaml(options))
    assert resolve(read_config(tmp_path / "saved.yaml")) == options


def test_a_subclass_gets_the_options_and_parts_of_its_base(tmp_path):
    (tmp_path / "mine.py").write_text(
        "from airfl_lightning.aggregation import AirComp\n"
        "class Mine(AirComp):\n"
        "    def __init__(self, extra=1, **kwargs):\n"
        "        super().__init__(**kwargs)\n"
        "        self.extra = extra\n"
    )
    flags = ("--aggregator.extra", "2.5", "--aggregator.pack", "--seed", "4")
    options = from_flags("--aggregator", f"{tmp_path}/mine.py:Mine", *flags)
    mine = build(options, "aggregator", radio=(radio := Radio(7)))
    assert (mine.extra, mine.pack, mine.seed, mine.radio) == (2.5, True, 4, radio)


def test_a_saved_config_may_hold_what_only_a_relay_uses(tmp_path):
    ideal = {"aggregator": "IdealDownlink", "design": "FadeAware"}
    released = ideal | {"design.variance_floor": 1.0}
    (tmp_path / "config.yaml").write_text(to_yaml(released))
    assert resolve(read_config(tmp_path / "config.yaml")) == resolve(ideal)
    with pytest.raises(InputError, match="variance_floor would have no effect"):
        resolve(released)


def test_a_class_can_take_an_argument_from_another_option():
    class Bounded(UniformForcing):
        filled_from = {"bound": "model.clip_norm"}  # noqa: RUF012

        def __init__(self, bound=None):
            self.bound = bound

    options = resolve({"design": Bounded, "model.clip_norm": 2})
    assert "design.bound" not in options
    assert build(options, "design").bound == 2
