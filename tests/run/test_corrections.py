import json

import pytest
import torch

from airfl_lightning import load
from airfl_lightning.core.errors import InputError
from airfl_lightning.run import corrections, load_replica, train
from airfl_lightning.run.corrections import REVISION, Correction


def with_momentum(experiment):
    return experiment.options["model.momentum"] > 0


def files_of(folder):
    return {file: file.read_bytes() for file in folder.rglob("*.*") if file.name != ".lock"}


@pytest.mark.slow
def test_only_runs_that_a_later_correction_changes_are_refused(tiny_npz, tmp_path, monkeypatch):
    for out, momentum in (("affected", 0.5), ("other", 0)):
        made = train(dataset=tiny_npz, num_nodes=2, rounds=1, momentum=momentum, out=tmp_path / out)
        assert made.summary["results_revision"] == REVISION
    before = files_of(tmp_path / "affected")
    later = Correction("momentum", "it was applied twice", with_momentum)
    monkeypatch.setattr(corrections, "CORRECTIONS", [*corrections.CORRECTIONS, later])
    for rounds in (1, 2):
        with pytest.raises(InputError, match=r"before a correction .* \(it was applied twice\)"):
            train(out=tmp_path / "affected", resume=True, accept_edits=True, rounds=rounds)
    assert files_of(tmp_path / "affected") == before
    assert len(load(tmp_path / "affected").metrics) == 2
    assert load_replica(tmp_path / "affected")(torch.zeros(1, 1, 8, 8)).shape == (1, 3)
    assert train(out=tmp_path / "other", resume=True, rounds=2).summary["round"] == 2


@pytest.mark.slow
def test_a_run_without_a_revision_lacks_every_correction(tiny_npz, tmp_path, monkeypatch):
    monkeypatch.setattr(corrections, "CORRECTIONS", [Correction("all", "wrong", lambda _: True)])
    monkeypatch.setattr("airfl_lightning.run.keeper.REVISION", 1)
    train(dataset=tiny_npz, num_nodes=2, rounds=1, out=tmp_path)
    summary = train(out=tmp_path, resume=True, rounds=2).summary
    content = torch.load(file := tmp_path / "checkpoints/round-000002.ckpt")
    del content["results_revision"], summary["results_revision"]
    torch.save(content, file)
    (tmp_path / "summary.json").write_text(json.dumps(summary))
    assert load(tmp_path).summary["results_revision"] == 0
    with pytest.raises(InputError, match="before a correction"):
        train(out=tmp_path, resume=True, rounds=3)
