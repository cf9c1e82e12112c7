"""A study whose numbers a later fix changes opens, but is never extended into a mix."""

import json
import shutil

import pytest

import airfl_lightning as airfl
from airfl_lightning.core.errors import InputError
from airfl_lightning.run import corrections

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("in_process")]
VARIANTS = {"kept": {}, "fixed": {"design": "FadeAware"}}


@pytest.mark.parametrize("trains", [True, False])
def test_only_the_trials_that_a_correction_changes_must_go(trains, tiny_npz, tmp_path, monkeypatch):
    size = {"dataset": tiny_npz, "rounds": 1} if trains else {"draws": 2}

    def sweep(variants=VARIANTS, **more):
        return airfl.sweep(variants=variants, num_nodes=3, out=tmp_path, quiet=True, **size, **more)

    def affects(options):
        return options["design"] == "FadeAware"

    before = sweep().results
    summary = json.loads((tmp_path / "fixed/seed=0/summary.json").read_text())
    assert summary["results_revision"] == corrections.REVISION
    fix = corrections.Correction("Fades", "they were wrong", lambda e: affects(e.options), affects)
    monkeypatch.setattr(corrections, "CORRECTIONS", [*corrections.CORRECTIONS, fix])
    for module in ("run.summary", "run.keeper", "studies.draw_trial"):
        monkeypatch.setattr(f"airfl_lightning.{module}.REVISION", corrections.REVISION + 1)

    for accept_edits in (False, True):
        with pytest.raises(InputError, match=r"fixed.seed=0 was made before .* Fades"):
            sweep(seeds=2, accept_edits=accept_edits)
    assert airfl.load(tmp_path).results.equals(before)
    # Under a new name, the old run is not adopted.
    renamed = sweep({"kept": {}, "renamed": VARIANTS["fixed"]})
    assert (renamed.ran, renamed.skipped) == (1, 1)
    shutil.rmtree(tmp_path / "fixed")
    extended = sweep(seeds=2)
    assert (extended.ran, extended.skipped) == (2, 2)
