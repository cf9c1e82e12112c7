"""A base whose files are replaced is another base."""

import shutil

import pytest
import yaml
from safetensors.torch import load_file, save_file

from airfl_lightning.__main__ import main
from airfl_lightning.core.errors import InputError
from airfl_lightning.run import train
from airfl_lightning.run.exporting import export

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


@pytest.mark.parametrize(
    ("file", "old", "new"), [("config.json", '"gelu"', '"relu"'), ("tokenizer.json", '"w1"', '"x"')]
)
def test_an_edited_config_or_tokenizer_is_refused(runs, bases, tmp_path, file, old, new):
    base = shutil.copytree(bases / "bert", tmp_path / "base")
    options = {"model.network.base": str(base), "rounds": 1, "out": tmp_path / "a"}
    train(runs["text_classifier"], options, quiet=True)
    (base / file).write_text((base / file).read_text().replace(old, new))
    with pytest.raises(InputError, match=r"contents of --model\.network\.base"):
        train(runs["text_classifier"], options, rounds=2, resume=True, quiet=True)
    with pytest.raises(InputError, match="another base"):
        export(tmp_path / "a", tmp_path / "exported")
