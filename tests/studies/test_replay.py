"""A folder that has moved to a co-author, who has none of the originals."""

import importlib
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import airfl_lightning as airfl
from airfl_lightning.__main__ import main
from airfl_lightning.aggregation import Codec
from airfl_lightning.run import load_replica
from airfl_lightning.studies.moved_inputs import missing_inputs

pytestmark = pytest.mark.slow

CODEC = """
import os
from airfl_lightning.aggregation import Codec
open(os.environ["RAN"], "a").close()
class Scale(Codec):
    def encode(self, values, context):
        from gear.late import FACTOR
        return values * FACTOR * {}
"""
PROJECT = {
    "a/mine.py": CODEC.format(1),
    "b/mine.py": CODEC.format(0.5),
    "gear/__init__.py": "from .start import BEGUN",
    "gear/start.py": "BEGUN = True",
    "gear/late.py": "import importlib\nFACTOR = importlib.import_module('loose.rate').RATE",
    "gear/unused.py": "",
    "loose/rate.py": "RATE = 0.9",
    "nets/net.py": "import sys, pathlib, torch, yaml\n"
    "sys.path.insert(0, str(pathlib.Path(__file__).parent))\n"
    "from net_width import WIDTH\n"
    "def Net(input_shape, num_outputs):\n"
    "    first = torch.nn.Linear(input_shape[0], WIDTH)\n"
    "    return torch.nn.Sequential(first, torch.nn.Linear(WIDTH, num_outputs))\n"
    "if __name__ == '__main__':\n    import keys",
    "nets/net_width.py": "WIDTH = 4",
    "own_loss.py": "import torch\ndef loss(outputs, targets):\n"
    "    return 2 * torch.nn.functional.cross_entropy(outputs, targets)",
    "own_data.py": "import torch\ndef make(train):\n"
    "    x = torch.randn(60, 5, generator=torch.Generator().manual_seed(int(train)))\n"
    "    return torch.utils.data.TensorDataset(x, (x[:, 0] > 0).long())",
    "watch.py": "import pytorch_lightning as pl\nclass Watch(pl.Callback): pass",
    "own_channel.py": "from airfl_lightning.wireless import Rician\nclass Mine(Rician): pass",
    "keys.py": "TOKEN = 'secret'",
    ".env": "TOKEN=secret",
}
UNRELATED = {"gear/unused.py", "keys.py", ".env", "b/mine.py", "own_channel.py"}
OWN = {
    "codec": "a/mine.py:Scale",
    "model.network": "nets/net.py:Net",
    "model.loss": "own_loss.loss",
    "data.dataset": "own_data.py:make",
    "trainer.callbacks": [{"class_path": "watch.py:Watch"}],
}
SMALL = {"data.num_nodes": 3, "rounds": 2}
PLAIN = SMALL | {"data.dataset": "own_data.py:make"}


def forget():
    own = ("gear", "loose", "own_", "net_width", "airfl_user_")
    for name in [name for name in sys.modules if name.startswith(own)]:
        del sys.modules[name]
    importlib.invalidate_caches()


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def files_in(folder):
    return {str(f.relative_to(folder)): f.read_bytes() for f in folder.rglob("*") if f.is_file()}


@pytest.fixture
def hand_over(tmp_path, monkeypatch, in_process):
    """Works in the author's folder. Calling it leaves only the named ones, in another place."""
    write(tmp_path / "author", PROJECT)
    monkeypatch.chdir(tmp_path / "author")
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    monkeypatch.setenv("RAN", str(tmp_path / "ran"))

    def move(*names):
        (theirs := tmp_path / "co author").mkdir()
        for name in names:
            shutil.move(name, theirs / name)
        os.chdir(theirs)
        shutil.rmtree(tmp_path / "author")
        (tmp_path / "ran").unlink(missing_ok=True)
        forget()
        return Path(names[0])

    yield move
    forget()


@pytest.fixture
def command(capsys):
    def run(*arguments):
        capsys.readouterr()
        return main(list(map(str, arguments))), "".join(capsys.readouterr())

    return run


@pytest.fixture
def run(hand_over):
    airfl.train(OWN | SMALL, out="run", quiet=True)
    return hand_over("run")


def has_run():
    return os.path.exists(os.environ["RAN"])


def test_a_run_replays_from_its_own_files_alone(run, command):
    before = files_in(run)
    kept = {name: text.encode() for name, text in PROJECT.items() if name not in UNRELATED}
    copy = files_in(run / "source-copy")
    versions = json.loads(copy.pop("record.json"))["versions"]
    assert copy == kept
    assert (versions["numpy"], "PyYAML" in versions) == (np.__version__, True)
    write(Path(), {"own_loss.py": "raise SystemExit", "loose/rate.py": "RATE = 5"})
    status, said = command("replay", run, "--trust_code")
    assert (status, "identical" in said, "Note" in said) == (0, True, False)
    assert Path("runs/run-replay/metrics.csv").read_bytes() == before["metrics.csv"]
    assert files_in(run) == before
    shutil.rmtree(run)
    assert command("replay", "runs/run-replay", "--trust_code", "--out", "third")[0] == 0


def test_without_trust_nothing_runs_and_the_files_are_listed(run, command):
    status, said = command("replay", run)
    assert status == 2
    for name in ("--trust_code", "run/config.yaml", "copy/a/mine.py", "copy/loose/rate.py"):
        assert name in said
    status, said = command("train", "--out", run, "--resume")
    assert (status, "add --trust_code" in said) == (2, True)
    assert not has_run()
    assert os.listdir() == ["run"]


def test_a_moved_run_loads_and_resumes(hand_over, command):
    airfl.train(OWN | SMALL, out="run", quiet=True)
    whole = airfl.train(OWN | SMALL, rounds=4, out="whole", quiet=True).metrics
    wanted = load_replica("run", trust_code=True).state_dict()
    run = hand_over("run")
    copy = files_in(run / "source-copy")
    write(Path(), {"net_width.py": "WIDTH = 9"})
    sys.path.append(os.getcwd())
    theirs = importlib.import_module("net_width")
    torch.testing.assert_close(load_replica(run, trust_code=True).state_dict(), wanted)
    assert sys.modules["net_width"] is theirs
    assert not [folder for folder in sys.path if "source-copy" in folder]
    assert command("train", "--out", run, "--resume", "--trust_code", "--rounds", 4)[0] == 0
    pd.testing.assert_frame_equal(airfl.load(run).metrics, whole, check_dtype=False)
    assert files_in(run / "source-copy") == copy


def test_an_edited_original_does_not_change_a_loaded_model(hand_over):
    airfl.train(OWN | SMALL, out="run", quiet=True)
    net = Path("nets/net.py")
    net.write_text(net.read_text().replace("num_outputs))", "num_outputs), torch.nn.Tanh())"))
    assert len(load_replica("run", trust_code=True)) == 2


def test_a_moved_run_draws_its_own_channel(hand_over, command):
    airfl.train(PLAIN, channel="own_channel.Mine", out="run", quiet=True)
    status, said = command("plot", hand_over("run"), "--trust_code")
    assert (status, "No placement" in said) == (0, False)


def test_a_study_has_one_copy_and_replays_in_new_processes(hand_over, command):
    variants = {"a": {"codec": "a/mine.py:Scale"}, "b": {"codec": "b/mine.py:Scale"}}
    base = {name: value for name, value in OWN.items() if name != "codec"} | SMALL
    tuning = {"tune": {"model.lr": [0.1, 0.2]}, "tuning": {"seeds": 1}}
    curves = airfl.sweep({"base": base, "variants": variants} | tuning, "study", quiet=True).metrics
    assert curves.groupby("variant")["loss"].last().nunique() == 2
    study = hand_over("study")
    assert list(study.rglob("record.json")) == [study / "source-copy/record.json"]
    before = files_in(study)
    flags = ["replay", "study", "--trust_code", "--out", "new", "--workers", "1"]
    ended = subprocess.run([sys.executable, "-m", "airfl_lightning", *flags], capture_output=True)
    assert (ended.returncode, b"identical" in ended.stdout) == (0, True), ended.stderr
    assert Path("new/curves.csv").read_bytes() == before["curves.csv"]
    assert command("replay", next(study.glob("b*/seed=0")), "--trust_code")[0] == 0
    assert load_replica(next(study.glob("tuning/a*/seed=*")), trust_code=True)[0].out_features == 4
    assert files_in(study) == before


def test_a_moved_study_goes_on_and_loses_no_code(hand_over, command):
    variants = {"a": {"codec": "a/mine.py:Scale"}, "b": {"codec": "b/mine.py:Scale"}}
    airfl.sweep({"base": PLAIN, "variants": variants}, "study", quiet=True)
    study = hand_over("study")
    status, said = command("sweep", study / "study.yaml", "--out", study)
    assert (status, "add --trust_code" in said, has_run()) == (2, True, False)
    write(Path(), {"c/mine.py": CODEC.format(0.25)})
    variants = {"a": variants["a"], "c": {"codec": "c/mine.py:Scale"}}
    result = airfl.sweep({"base": PLAIN, "variants": variants}, study, quiet=True, trust_code=True)
    assert (result.skipped, result.ran) == (1, 1)
    shutil.rmtree("c")
    assert command("replay", study, "--trust_code")[0] == 0
    assert command("replay", study / "b/seed=0", "--trust_code")[0] == 0


def test_a_study_of_draws_replays(hand_over, command):
    airfl.sweep({"base": {"channel": "own_channel.py:Mine"}, "draws": 3}, "study", quiet=True)
    assert command("replay", hand_over("study"), "--trust_code")[0] == 0


@pytest.mark.parametrize("kind", ["run", "study"])
def test_missing_inputs_are_named_and_can_be_pointed_at(kind, hand_over, command, tiny_npz):
    Path("inputs").mkdir()
    data = shutil.copy(tiny_npz, Path("inputs/keys.npz").absolute())
    airfl.train(SMALL, dataset=data, export_channels=True, out="inputs/first", quiet=True)
    channels = Path("inputs/first/channels.npz").absolute()
    options = SMALL | {"channel": "FromFile", "channel.path": str(channels)}
    if kind == "run":
        airfl.train(options, dataset=data, out=kind, quiet=True)
    else:
        airfl.sweep({"base": options, "grid": {"data.dataset": [str(data)]}}, kind, quiet=True)
    folder = hand_over(kind, "inputs")
    assert list(files_in(folder / "source-copy")) == ["record.json"]
    status, said = command("replay", folder, "--trust_code")
    assert status == 2
    assert f"{data} (--data.dataset): add --moved" in said
    assert f"{channels} (--channel.path): add --moved" in said
    moved = ["replay", folder, "--trust_code", "--moved", data.parent, "inputs"]
    assert "no effect" in command(*moved, "--moved", "/not/named", "x")[1]
    assert command(*moved)[0] == 0
    arrays = dict(np.load("inputs/keys.npz"))
    np.savez("inputs/keys.npz", **{k: v**3 if v.ndim > 1 else v for k, v in arrays.items()})
    status, said = command(*moved, "--out", "other")
    assert (status, "DIFFER" in said) == (1, True)
    assert "the contents of --data.dataset" in said or kind == "study"


def test_a_model_s_folder_is_missed_but_not_a_name_on_the_hub(tmp_path):
    gone = str(tmp_path / "gone")
    parts = [{"model.network.base": [gone, "org/model", str(tmp_path)]}]
    assert missing_inputs(parts) == {gone: "model.network.base"}


def test_a_file_that_the_code_reads_is_named_and_not_copied(hand_over, command):
    write(Path(), {"loose/rate.py": "RATE = float(open('rate.txt').read())", "rate.txt": "2"})
    write(Path(), {"gear/late.py": "from loose.rate import RATE as FACTOR"})
    airfl.train(PLAIN, codec=OWN["codec"], out="run", quiet=True)
    run = hand_over("run")
    assert not list(run.rglob("rate.txt"))
    assert "rate.txt (read by the code of --codec)" in command("replay", run, "--trust_code")[1]
    Path("rate.txt").write_text("2")
    assert command("replay", run, "--trust_code")[0] == 0


def edit_record(run, change):
    file = run / "source-copy/record.json"
    change(record := json.loads(file.read_text()))
    file.write_text(json.dumps(record))


def link_out(copy):
    (copy / "watch.py").rename("watch.py")
    (copy / "watch.py").symlink_to(Path("watch.py").absolute())


def test_a_changed_copy_or_a_record_that_leads_out_is_refused(run, command):
    copy, outside = run / "source-copy", str(Path("outside.py").absolute())
    Path(outside).write_text(CODEC.format(1))
    shutil.copytree(run, "sound")
    faults = [
        ("rate.py has been edited", lambda: write(copy, {"loose/rate.py": "RATE = 1"})),
        ("watch.py is missing", (copy / "watch.py").unlink),
        ("nets/yaml.py is not in", lambda: write(copy, {"nets/yaml.py": ""})),
        ("damaged", lambda: write(copy, {"record.json": "[1"})),
        ("is a link", lambda: link_out(copy)),
        ("no checksum", lambda: edit_record(run, lambda r: r["checksums"].pop("watch.py"))),
    ]
    for name in (outside, "../../outside.py", r"..\..\outside.py"):
        for key, value in (("checksums", {name: ""}), ("modules", {"gear": name})):
            change = lambda r, key=key, value=value: r[key].update(value)  # noqa: E731
            faults.append(("leads out", lambda change=change: edit_record(run, change)))
    for words, fault in faults:
        fault()
        for arguments in (["replay", run], ["train", "--resume", "--out", run]):
            status, said = command(*arguments, "--trust_code")
            assert (status, words in said, has_run()) == (2, True, False), said
        shutil.rmtree(run)
        shutil.copytree("sound", run)


def test_a_replay_writes_only_to_a_new_folder(hand_over, command, tmp_path):
    logger = {"class_path": "CSVLogger", "init_args": {"save_dir": str(Path("logs").absolute())}}
    airfl.train(PLAIN | {"trainer.logger": [logger], "data.dir": "cache"}, out="run", quiet=True)
    run = hand_over("run")
    with (run / "config.yaml").open("a") as file:
        file.write("out: elsewhere\nresume: true\n")
    for out in (run, run / "inner", ".", ""):
        assert command("replay", run, "--trust_code", "--out", out)[0] == 2
    status, said = command("replay", run, "--trust_code", "--accelerator", "cpu")
    assert (status, "cache is not here" in said) == (0, True)
    assert sorted(os.listdir()) == ["run", "runs"]
    assert not (tmp_path / "author").exists()


@pytest.mark.parametrize(
    ("factor", "status", "words"),
    [(1 + 1e-6, 0, "match to rounding"), (1.001, 1, "The first is loss in round 2")],
)
def test_other_numbers_and_versions_are_said(factor, status, words, run, command):
    table = pd.read_csv(run / "metrics.csv")
    table.loc[2, "loss"] *= factor
    table.to_csv(run / "metrics.csv", index=False)
    edit_record(run, lambda record: record["versions"].update(scipy="0.1", gone="2"))
    found, said = command("replay", run, "--trust_code")
    assert (found, words in said) == (status, True)
    assert "scipy was 0.1, and is 1." in said
    assert "gone was 2, and is not installed" in said


def test_a_python_object_is_refused_by_name(hand_over, command):
    class Same(Codec):
        def encode(self, values, context):
            return values

    airfl.train(PLAIN, codec=Same, out="run", quiet=True)
    assert "codec came from Python" in command("replay", hand_over("run"), "--trust_code")[1]


@pytest.mark.parametrize("name", ["tuned-study", "draws-study"])
def test_an_earlier_release_s_folder_replays_beside_its_code(
    name, command, tmp_path, monkeypatch, in_process
):
    stored = Path(__file__).parents[1] / "stored"
    monkeypatch.chdir(stored)
    monkeypatch.syspath_prepend(stored)
    status, said = command("replay", stored / "0.1.0" / name, "--trust_code", "--out", tmp_path)
    assert (status, "has no copy of its code" in said) == (0, True), said


@pytest.mark.parametrize("name", ["absent.ndjson", "ABSENT.CSV"])
def test_a_missing_file_is_known_by_any_suffix_that_is_read(name):
    assert missing_inputs([{"data.dataset": name}]) == {name: "data.dataset"}
