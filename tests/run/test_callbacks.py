from collections import deque

import pytest
from pytorch_lightning import Callback
from pytorch_lightning.callbacks import EarlyStopping

import airfl_lightning as airfl
from airfl_lightning.core.errors import InputError
from airfl_lightning.run import validate
from airfl_lightning.run.corrections import corrections_of
from airfl_lightning.run.experiment import assemble

pytestmark = pytest.mark.slow


class Counting(Callback):
    def __init__(self):
        self.rounds = []

    def on_train_epoch_end(self, trainer, module):
        self.rounds.append(trainer.global_step)
        trainer.should_stop = len(self.rounds) == 3


class Windowed(Counting):
    def __init__(self):
        self.rounds = deque()


class Watching(Callback):
    def __init__(self):
        self.seen = {}

    def on_train_epoch_end(self, trainer, module):
        if "accuracy" in trainer.callback_metrics:
            self.seen[trainer.global_step] = float(trainer.callback_metrics["accuracy"])


class Validating(Callback):
    def on_validation_end(self, trainer, module):
        trainer.should_stop = True


@pytest.fixture
def run(tiny_npz, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda **options: airfl.train(dataset=tiny_npz, num_nodes=2, quiet=True, **options)


@pytest.mark.parametrize("extra", [{}, {"check_on_train_epoch_end": False, "verbose": True}])
@pytest.mark.parametrize("cut", [None, 4])
def test_only_tests_use_up_patience(extra, cut, run):
    # Nothing improves by 100, so the tests of rounds 6 and 9 use up the patience after round 3's.
    options = {"callbacks": [EarlyStopping("loss", 100, 2, **extra)], "test_every": 3, "out": "a"}
    if cut:
        run(**options, rounds=cut)
    assert run(**options, rounds=20, resume=True).summary["round"] == 9


def test_a_callback_sees_each_test_once(run):
    result = run(callbacks=[Watching], test_every=2, rounds=5)
    assert result.callbacks[0].seen == result.metrics.accuracy[[2, 4]].to_dict()


def test_a_misspelt_monitor_still_fails(run):
    with pytest.raises(InputError, match=r"monitors val_loss, .* such as loss"):
        run(callbacks=[EarlyStopping("val_loss")], test_every=3)


@pytest.mark.parametrize(
    ("monitor", "every", "changed"), [("loss", 2, True), ("loss", 1, False), ("mse", 2, False)]
)
def test_the_correction_applies_to_monitors_of_rare_tests(monitor, every, changed, tiny_npz):
    options = validate(dataset=tiny_npz, callbacks=[EarlyStopping(monitor)], test_every=every)
    assert ("patience" in str(corrections_of(assemble(options)))) == changed


def test_a_callbacks_attributes_survive_resumes(run):
    for rounds in (1, 2, 9):
        result = run(callbacks=[Counting], rounds=rounds, out="a", resume=True)
    assert (result.summary["round"], result.callbacks[0].rounds) == (3, [1, 2, 3])


def test_an_attribute_that_cannot_be_saved_refuses_only_the_resume(run):
    assert run(callbacks=[Windowed], rounds=2, out="a").summary["status"] == "finished"
    with pytest.raises(InputError, match=r"cannot hold Windowed\.rounds"):
        run(callbacks=[Windowed], rounds=9, out="a", resume=True)


def test_a_callback_that_would_never_be_called_is_refused(run):
    with pytest.raises(InputError, match="on_validation_end would never be called"):
        run(callbacks=[Validating])
