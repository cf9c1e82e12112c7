import inspect
import os
import subprocess
import sys

import pytest

from airfl_lightning.core.errors import InputError
from airfl_lightning.options.settings import TrainerSettings, accepts_fixed

HEAVY = ("pytorch_lightning", "torchmetrics", "torchvision", "numba", "cvxpy", "scipy", "pandas")


@pytest.mark.slow
def test_help_and_mistakes_wait_for_no_heavy_library(tmp_path):
    commands = [
        "--help",
        "--print_config",
        "--round 3",
        "--data.nodes 3",
        "--trainer.acelerator cpu",
    ]
    code = (
        "import sys\nfrom airfl_lightning.__main__ import main\n"
        f"statuses = [main(['train', *flags.split()]) for flags in {commands}]\n"
        f"print(statuses, [name for name in {HEAVY} if name in sys.modules])"
    )
    env = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=env, capture_output=True, text=True
    )
    assert done.stdout.splitlines()[-1] == "[0, 0, 2, 2, 2] []"
    assert "Did you mean --trainer.accelerator?" in done.stderr
    assert "Number of edge nodes, K." in done.stdout


@pytest.mark.slow
def test_help_ends_quietly_if_its_reader_has_gone():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "airfl_lightning", "train", "--help"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, text=True)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, "")


def test_no_option_of_lightnings_is_taken_for_a_slip():
    from pytorch_lightning import Trainer

    for name in inspect.signature(Trainer).parameters.keys() - TrainerSettings.__annotations__:
        with pytest.raises(InputError, match=f"--trainer.{name} is refused: "):
            accepts_fixed(name, "something")
