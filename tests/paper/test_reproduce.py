"""`airfl reproduce` through the real sweep and training, on tiny data and few rounds."""

import contextlib
import io
from functools import partial

import numpy as np
import pandas as pd
import pytest

from airfl_lightning.__main__ import main
from airfl_lightning.paper import reproduce
from airfl_lightning.paper.claims.paper import paper_study
from airfl_lightning.paper.theorem.check import NOISY, compare, theorem_study
from airfl_lightning.paper.theorem.quadratic import Quadratic
from airfl_lightning.run import load_replica
from airfl_lightning.studies.backend import Backend
from airfl_lightning.studies.pool import attempt
from airfl_lightning.studies.tables import read_study

# Well conditioned, so that Theorem 1 breaks within a few rounds.
PROBLEM = Quadratic(num_nodes=8, samples=30, features=10, outputs=100, mu=1.0, rho=2.0)


class InProcess:
    """Spares each launch the seconds in which its workers import Lightning."""

    def __init__(self, *_):
        self.ended = []

    def submit(self, key, job, first=False):
        self.ended.append((key, attempt(job)))

    def wait(self, seconds):
        ended, self.ended = self.ended, []
        return ended

    def interrupt(self):
        pass

    def close(self):
        pass


def run(*flags):
    with pytest.MonkeyPatch.context() as patch, contextlib.redirect_stdout(io.StringIO()) as text:
        patch.setattr(Backend, "open", InProcess)
        patch.setattr(reproduce, "Quadratic", lambda: PROBLEM)
        patch.setattr(reproduce, "theorem_study", partial(theorem_study, rounds=22))
        patch.setattr(
            reproduce, "paper_study", lambda data, seeds: paper_study(data | {"rounds": 3}, seeds)
        )
        return main(["reproduce", *map(str, flags)]), text.getvalue()


@pytest.fixture(scope="module")
def launches(tmp_path_factory, tiny_npz):
    """The folder, and what one seed and then three printed."""
    out = tmp_path_factory.mktemp("reproduce") / "a folder"
    flags = "--out", out, "--workers", 1, "--data.dataset", tiny_npz, "--data.num_nodes", 5
    (first_status, first), (status, second) = (run(*flags, "--seeds", n) for n in (1, 3))
    assert first_status == status == 0
    return out, first, second


@pytest.mark.slow
def test_one_seed_decides_nothing_and_more_seeds_continue(launches):
    _, first, second = launches
    assert first.count("  undecided ") == 20
    assert "passed" not in first
    assert "15 trial(s), of which 5 finished earlier" in second
    assert "9 trial(s), of which 3 finished earlier" in second


@pytest.mark.slow
def test_data_options_are_obeyed_and_stated(launches, tiny_npz):
    out, _, text = launches
    assert f"on {tiny_npz}, with --data.num_nodes 5" in text
    configs = list(out.glob("paper/*/seed=*/config.yaml"))
    assert len(configs) == 15
    assert all("num_nodes: 5" in config.read_text() for config in configs)
    assert (out / "claims.txt").read_text() in text


@pytest.mark.slow
def test_the_mse_figure_saves_the_median_and_the_mean_of_the_runs(launches):
    out = launches[0]
    trials = read_study(out / "paper").results.query("variant == 'N=1, 20 dBW'")["trial"]
    mse = np.array([pd.read_csv(out / "paper" / t / "metrics.csv")["mse"][1:] for t in trials])
    saved = pd.read_csv(out / "figures/mse.csv").query("line == 'N=1, 20 dBW'")
    np.testing.assert_allclose(saved["median"], np.median(mse, axis=0))
    np.testing.assert_allclose(saved["mean"], mse.mean(axis=0))
    assert len(list((out / "figures").iterdir())) == 4 * 3


@pytest.mark.slow
def test_theorem1_fails_under_downlink_noise_and_the_corrected_bound_holds(launches):
    out, _, text = launches
    claims = pd.read_csv(out / "claims.csv")
    bounds = claims[claims["topic"].str.contains("every round")]
    theorem1, corrected = bounds[:3].set_index("claim")["verdict"], bounds[3:]["verdict"]
    assert theorem1["ideal downlink"] == "passed"
    assert theorem1["noisy downlink"] == "failed"
    assert list(corrected) == ["passed", "passed"]
    assert "failed     noisy downlink" in text


@pytest.mark.slow
def test_real_training_follows_the_exact_predictions_round_by_round(launches):
    comparison = compare(PROBLEM, read_study(launches[0] / "theorem").curves)
    means = comparison.groupby(["scenario", "round"]).mean()
    assert len(means) == 3 * 23
    np.testing.assert_allclose(means["gap"], means["expected_gap"], rtol=0.12)
    np.testing.assert_allclose(means["drift"], means["expected_drift"], rtol=0.12, atol=1e-18)


@pytest.mark.slow
def test_the_measured_gap_is_that_of_the_saved_replicas(launches):
    folder = launches[0] / "theorem"
    tables = read_study(folder)
    trial = tables.results.query("variant == @NOISY and seed == 0")["trial"].item()
    weights = [load_replica(folder / trial, k)[1].weight.detach().numpy().T for k in range(8)]
    last = compare(PROBLEM, tables.curves).query("scenario == @NOISY and seed == 0").iloc[-1]
    assert last["scenario"] == NOISY
    gap = np.mean([PROBLEM.loss(w) for w in weights]) - PROBLEM.optimal_loss
    assert last["gap"] == pytest.approx(gap, rel=1e-9)


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ("--rounds 3", "no --rounds"),
        ("--config any.yaml", "no --config"),
        ("--seed 3", "no --seed"),
        ("--seeds 0", "--seeds"),
        ("--seeds many", "--seeds"),
        ("--workers 0", "--workers"),
        ("--data.num_node 3", "--data.num_nodes?"),
        ("--data.partition.alpha 1", "dirichlet"),
        ("--out=", "--out"),
    ],
)
def test_other_options_are_refused_before_anything_is_written(tmp_path, capsys, flags, named):
    assert main(["reproduce", "--out", str(tmp_path / "new"), *flags.split()]) == 2
    assert named in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("file", ["claims.csv", "config.yaml", "study.yaml"])
def test_a_folder_with_other_work_is_left_alone(tmp_path, capsys, file):
    (tmp_path / file).write_text("mine")
    assert main(["reproduce", "--out", str(tmp_path)]) == 2
    assert "--out" in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
