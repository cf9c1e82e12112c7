"""A base whose files are replaced is another base."""

import shutil

import pytest
import yaml
from safetensors.torch import load_file, save_file

from airfl_lightning.__main__ import main

pytestmark = pytest.mark.slow


def test_a_study_does_not_keep_trials_of_the_old_weights(runs, bases, tmp_path, capsys):
    base = shutil.copytree(bases / "bert", tmp_path / "base")
    options = runs["text_classifier"] | {"model.network.base": str(base), "rounds": 1}
    (tmp_path / "study.yaml").write_text(yaml.safe_dump({"base": options, "seeds": 1}))
    sweep = ["sweep", str(tmp_path / "study.yaml"), "--out", str(tmp_path / "out")]
    assert [main(sweep), main(sweep)] == [0, 0]
    file = base / "model.safetensors"
    save_file({name: t + 0.01 for name, t in load_file(file).items()}, file, {"format": "pt"})
    capsys.readouterr()
    assert main(sweep) == 2
    assert "--model.network.base" in capsys.readouterr().err
