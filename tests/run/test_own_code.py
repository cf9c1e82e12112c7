import importlib
import json
import sys

import pytest

from airfl_lightning.core.errors import InputError
from airfl_lightning.run import train

DESIGN = """
from airfl_lightning.wireless import Design


class Scaled(Design):
    def design(self, problem):
        uplink = problem.uniform_forcing(problem.available)
        return problem.forward(uplink, problem.downlink_beam() * {scale})
"""


@pytest.fixture
def run(tiny_npz, tmp_path):
    def server_power(design, out, **more):
        options = {"data.dataset": tiny_npz, "data.num_nodes": 5, "rounds": 1, "design": design}
        result = train(options | {"out": tmp_path / out} | more, quiet=True)
        return result.summary["last_round"]["server_power_w"]

    return server_power


def test_an_edited_file_is_run_as_it_now_stands(run, tmp_path):
    file = tmp_path / "mine.py"
    file.write_text(DESIGN.format(scale=1.0))
    full = run(f"{file}:Scaled", "full")
    file.write_text(DESIGN.format(scale=0.5))
    assert run(f"{file}:Scaled", "half") == pytest.approx(full / 4, rel=1e-4)
    with pytest.raises(InputError, match="have changed since the run began"):
        run(f"{file}:Scaled", "full", resume=True, rounds=2)


def test_an_edited_module_is_refused_until_it_is_reloaded(run, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    file = tmp_path / "edited_design.py"
    file.write_text(DESIGN.format(scale=1))
    full = run("edited_design.Scaled", "full")
    file.write_text(DESIGN.format(scale=0.5))
    with pytest.raises(InputError, match="has changed since it was imported"):
        run("edited_design.Scaled", "half")
    importlib.reload(sys.modules["edited_design"])
    assert run("edited_design.Scaled", "half") == pytest.approx(full / 4, rel=1e-4)


def test_an_exception_in_a_design_is_raised_and_recorded(run, tmp_path):
    file = tmp_path / "mine.py"
    file.write_text(DESIGN.format(scale="(1 / 0)"))
    with pytest.raises(ZeroDivisionError):
        run(f"{file}:Scaled", "run")
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert summary["status"] == "failed"
    assert "ZeroDivisionError" in summary["error"]


def test_a_loss_in_a_file_resumes_from_anywhere_unless_edited(tiny_npz, tmp_path, monkeypatch):
    source = "import torch\ndef loss(x, y): return 2 * torch.nn.functional.cross_entropy(x, y)"
    (tmp_path / "mine.py").write_text(source)
    monkeypatch.chdir(tmp_path)
    train(dataset=tiny_npz, num_nodes=5, rounds=1, loss="mine.py:loss", out="a")
    monkeypatch.chdir("a")
    train(out=".", resume=True, rounds=2)
    (tmp_path / "mine.py").write_text(source.replace("2", "3"))
    with pytest.raises(InputError, match=r"--model\.loss"):
        train(out=".", resume=True, rounds=3)
