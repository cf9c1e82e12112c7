import json
import tempfile

import pandas as pd
import pytest

from airfl_lightning.studies import backend
from airfl_lightning.studies.pool import Pool, attempt
from airfl_lightning.studies.study import Study
from airfl_lightning.studies.tables import write_tables
from airfl_lightning.studies.trials import Checked, trials_of


class InProcess(Pool):
    def __init__(self, *_):
        super().__init__()

    def _collect(self, seconds):
        key, job = self._waiting.popleft()
        return [(key, attempt(job))]

    def _dispatch(self):
        pass

    _stop_running = close = _dispatch


@pytest.fixture(scope="module")
def in_process():
    """Trials run here, which spares each sweep a worker's import of Lightning."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(backend, "LocalPool", InProcess)
        yield


@pytest.fixture
def ray_home(monkeypatch):
    """Ray's token and sockets go to a folder of their own, whose path must be short."""
    pytest.importorskip("ray")
    with tempfile.TemporaryDirectory(dir="/tmp", ignore_cleanup_errors=True) as folder:
        monkeypatch.setenv("HOME", folder)
        monkeypatch.setenv("RAY_TMPDIR", folder)
        monkeypatch.setenv("RAY_ADDRESS", "127.0.0.1:9")  # It must not redirect the sweep.
        yield


@pytest.fixture(scope="session")
def made_up(tmp_path_factory):
    """Writes a study's folder whose rounds log `figures(variant, coordinates, seed, round)`."""

    def write(figures, rounds=4, **mapping):
        out, study = tmp_path_factory.mktemp("made-up"), Study.from_mapping(mapping)
        plan = []
        for index, point in enumerate(study.points()):
            options = {"rounds": rounds, "data.dataset": "made-up", "index": index}
            options |= point.coordinates
            plan.append([Checked(options | {"seed": seed}, {}, "") for seed in study.seeds])
        trials = trials_of(study, list(zip(study.points(), plan, strict=True)), out)
        for trial in trials:
            point, seed = trial.points[0], trial.options["seed"]
            logged = [figures(point.variant, point.coordinates, seed, r) for r in range(rounds + 1)]
            if None in logged:  # It has not run.
                continue
            trial.folder.path.mkdir(parents=True)
            trial.folder.config.write_text("format_version: 1\n")
            pd.DataFrame(logged).rename_axis("round").to_csv(trial.folder.metrics)
            summary = {"status": "finished", "round": rounds, "rounds": rounds, "fingerprints": {}}
            trial.folder.summary.write_text(json.dumps(summary))
        (out / "study.yaml").write_text(study.to_yaml())
        write_tables(study, trials, out)
        return out

    return write
