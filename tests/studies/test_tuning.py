"""Tuning: who wins, on what data and seeds, and what is kept when the lists grow."""

import numpy as np
import pandas as pd
import pytest

import airfl_lightning as airfl
from airfl_lightning.core.errors import InputError
from airfl_lightning.run import train
from airfl_lightning.studies.report import report
from airfl_lightning.studies.study import Study
from airfl_lightning.studies.sweep import run_study
from airfl_lightning.studies.tables import read_study

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("in_process")]
EXPLODES = 1e30  # Two layers overflow after one such step.
BROKEN = """
from airfl_lightning.wireless import UniformForcing

class Broken(UniformForcing):
    def __init__(self, works: bool = True):
        self.works = works

    def design(self, problem):
        assert self.works
        return super().design(problem)
"""


@pytest.fixture
def base(tiny_npz):
    data = {"data.dataset": tiny_npz, "data.num_nodes": 3}
    return data | {"rounds": 3, "model.network": "mlp"}


def sweep(out, **study):
    return run_study(Study.from_mapping(study), out, 1, quiet=True)


def test_the_winner_is_the_best_of_separate_runs_and_the_lists_can_grow(base, tmp_path):
    rates, out = [0.001, 0.1, EXPLODES], tmp_path / "study"
    own = {"design": "TruncatedInversion", "model.lr": 0.05, "tune": {"design.threshold": [0, 99]}}
    study = {
        "base": base,
        "variants": {"paper": {}, "own": own},
        "tuning": {"metric": "loss", "seeds": [7, 8], "validation": 0.3},
    }
    first = sweep(out, **study, tune={"model.lr": rates})
    assert (first.ran, first.failed) == (2 * (3 + 2) + 2, [])
    tables = read_study(out)
    paper = tables.tuning.query("scheme == 'paper'").set_index("model.lr")
    assert list(paper["status"]) == ["finished", "finished", "diverged"]
    held_out = base | {"data.validation": 0.3, "model.lr": 0.1}
    alone = [train(held_out, {"seed": s, "out": tmp_path / str(s)}, quiet=True) for s in (7, 8)]
    assert paper["score"][0.1] == pytest.approx(np.mean([run.summary["loss"] for run in alone]))
    assert paper["winner"].idxmax() == paper["score"].idxmin() == 0.1
    results = tables.results.set_index("scheme")
    assert list(results["model.lr"]) == [0.1, 0.05]
    assert results["design.threshold"]["own"] == 0
    final = train(base, {"model.lr": 0.1, "out": tmp_path / "final"}, quiet=True)
    assert results["loss"]["paper"] == final.summary["loss"]
    text = report(tables)
    assert "design.threshold is at the edge" in text
    assert "model.lr is at the edge" not in text
    assert "1 of 3 diverged" in text

    assert sweep(out, **study, tune={"model.lr": rates}).ran == 0
    again = sweep(out, **study, tune={"model.lr": [*rates, 0.12]})
    tables = read_study(out)
    assert (again.ran, tables.results["model.lr"][0]) == (2 + 1, 0.12)
    assert (out / "paper,lr=0.1/seed=0/metrics.csv").exists()


def test_the_test_set_plays_no_part(base, tmp_path):
    arrays = dict(np.load(base["data.dataset"]))
    np.savez(tmp_path / "wrong.npz", **arrays | {"y_test": (arrays["y_test"] + 1) % 3})
    for name, file in {"a": base["data.dataset"], "b": tmp_path / "wrong.npz"}.items():
        options = base | {
            "data.dataset": file,
            "aggregator": "ErrorFree",
            "model.network": "linear",
        }
        sweep(tmp_path / name, base=options, tune={"model.lr": [1e-6, 0.1]}, tuning={"seeds": 1})
    a, b = read_study(tmp_path / "a"), read_study(tmp_path / "b")
    pd.testing.assert_frame_equal(a.tuning, b.tuning)
    assert a.tuning["winner"].idxmax() == a.tuning["score"].idxmax() == 1
    assert a.results["accuracy"][0] > 0.5 > b.results["accuracy"][0]


def test_a_scheme_without_a_fair_winner_fails_alone(base, tmp_path):
    (file := tmp_path / "broken.py").write_text(BROKEN)
    variants = {
        "wild": {"tune": {"model.lr": [EXPLODES]}},
        "buggy": {"design": f"{file}:Broken", "tune": {"design.works": [True, False]}},
        "plain": {},
    }
    result = sweep(tmp_path / "out", base=base, variants=variants, tuning={"seeds": 1})
    assert [f.trial for f in result.failed] == ["tuning/buggy,works=false/seed=1000000", "wild"]
    tables = read_study(tmp_path / "out")
    assert list(tables.results["status"]) == ["failed", "failed", "finished"]
    assert not tables.tuning["winner"].any()
    assert "no winner" in report(tables)


def test_a_named_metric_and_an_option_that_a_scheme_sets_aside(base, tmp_path):
    study = {
        "base": base | {"rounds": 1},
        "variants": {"air": {}, "exact": {"aggregator": "ErrorFree"}},
        "tune": {"radio.node_power_dbw": [0, -10, 10]},
    }
    with pytest.raises(InputError, match=r"asks for enrgy, but .* logs only .*energy"):
        sweep(tmp_path, **study, tuning={"metric": "enrgy", "goal": "min", "seeds": 1})
    sweep(tmp_path, **study, tuning={"metric": "energy", "goal": "min", "seeds": 1})
    tables = read_study(tmp_path)
    assert list(tables.tuning["scheme"]) == ["air"] * 3 + ["exact"]
    assert "node_power_dbw" not in airfl.table(tmp_path, lines="exact", format="markdown")
    np.testing.assert_array_equal(tables.results["radio.node_power_dbw"], [-10, np.nan])


def test_a_trial_that_stops_early_has_finished(base, tmp_path):
    stopper = {"monitor": "loss", "patience": 1, "min_delta": 99, "check_on_train_epoch_end": True}
    callback = {"class_path": "pytorch_lightning.callbacks.EarlyStopping", "init_args": stopper}
    options = base | {"rounds": 9, "trainer.callbacks": [callback]}
    assert sweep(tmp_path, base=options).failed == []
    assert sweep(tmp_path, base=options).skipped == 1
    tables = read_study(tmp_path)
    assert tables.results["round"][0] == tables.curves["round"].max() == 2
    assert tables.results["loss"][0] == tables.curves["loss"].iloc[-1]


@pytest.mark.parametrize("name", ["study", "tuning"])
def test_a_candidate_is_tested_at_its_ends_unless_a_callback_may_watch(base, tmp_path, name):
    watched = {
        "trainer.callbacks": [{"class_path": "EarlyStopping", "init_args": {"monitor": "loss"}}]
    }
    out = tmp_path / name
    variants = {"plain": {}, "watched": watched}
    sweep(out, base=base, variants=variants, tune={"model.lr": [0.01]}, tuning={"seeds": 1})

    def tested(trial):
        (file,) = out.glob(f"{trial}*/seed=*/metrics.csv")
        return list(pd.read_csv(file).dropna(subset="loss")["round"])

    assert tested("tuning/plain") == [0, 3]
    assert tested("tuning/watched") == tested("plain") == [0, 1, 2, 3]
