"""How gradients reach the aggregator, from our model and in the other Lightning package."""

import numpy as np
import pytest
import pytorch_lightning
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

from airfl_lightning.aggregation import AirComp, ErrorFree, Private
from airfl_lightning.core.errors import InputError
from airfl_lightning.learning import AirCompCallback

X = np.random.default_rng(0).normal(size=(60, 4))
QUIET = {"accelerator": "cpu", "enable_progress_bar": False, "enable_model_summary": False}


class Meddler(pytorch_lightning.Callback):
    def __init__(self, change):
        self.change = change

    def on_after_backward(self, trainer, model):
        self.change(model.replicas.weights["bias"])


def test_our_models_matrix_is_sent_without_a_copy(data_of, federate, monkeypatch):
    storages, aggregate = [], ErrorFree.__call__

    def watched(self, matrix, *args, **kwargs):
        storages.append(matrix.untyped_storage().data_ptr())
        return aggregate(self, matrix, *args, **kwargs)

    monkeypatch.setattr(ErrorFree, "__call__", watched)
    watcher = Meddler(lambda bias: storages.append(bias.grad.untyped_storage().data_ptr()))
    federate(nn.Linear(4, 4), data_of(X, X.argmax(1)), 1, [watcher])
    assert storages == [storages[0]] * 2


@pytest.mark.parametrize(
    ("change", "step"),
    [
        (lambda bias: bias.grad.fill_(2), 0.2),
        (lambda bias: setattr(bias, "grad", torch.ones_like(bias)), 0.1),
        (lambda bias: setattr(bias, "grad", None), 0),
    ],
)
def test_what_another_callback_does_to_a_gradient_is_sent(change, step, data_of, federate):
    network = nn.Linear(4, 4)
    model, _ = federate(network, data_of(X, X.argmax(1)), 1, [Meddler(change)])
    torch.testing.assert_close(model.replica(0).bias, network.bias.double() - step)
    assert not torch.allclose(model.replica(0).weight, network.weight.double())


def bowls(package):
    class Bowls(package.LightningModule):
        num_nodes = 3

        def __init__(self):
            super().__init__()
            self.theta = nn.Parameter(torch.zeros(3, 4))

        def training_step(self, batch):
            return (self.theta - torch.arange(12.0).view(3, 4) ** 0.5).square().sum() / 2

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), lr=0.5)

    return Bowls()


def test_both_lightning_packages_give_one_result_and_resume(tmp_path):
    def fit(package, rounds, resume=None):
        module = bowls(package)
        logger = package.loggers.TensorBoardLogger(tmp_path)
        callbacks = [AirCompCallback(AirComp(), resync_every=2)]
        trainer = package.Trainer(max_epochs=rounds, callbacks=callbacks, logger=logger, **QUIET)
        trainer.fit(module, [0], ckpt_path=resume)
        events = EventAccumulator(logger.log_dir).Reload()
        return module.theta, events, trainer

    other = pytest.importorskip("lightning.pytorch")
    (ours, our_events, whole), (theirs, events, _) = fit(pytorch_lightning, 3), fit(other, 3)
    assert torch.equal(ours, theirs)
    assert events.Tags() == our_events.Tags()
    assert [event.step for event in events.Scalars("mse")] == [1, 2, 3]
    resumed, _, trainer = fit(other, 3, fit(other, 1)[2].checkpoint_callback.best_model_path)
    assert torch.equal(ours, resumed)
    assert trainer.callback_metrics["total_energy"] == whole.callback_metrics["total_energy"]


def test_the_other_packages_harmful_settings_are_refused_by_name():
    other = pytest.importorskip("lightning.pytorch")
    scheduler = other.callbacks.GradientAccumulationScheduler({0: 2})
    for options, cause in [
        ({"callbacks": [scheduler]}, "accumulate_grad_batches"),
        ({"strategy": "ddp", "devices": 2}, "import Trainer and LightningModule from pytorch_l"),
    ]:
        trainer = other.Trainer(logger=False, **QUIET | options)
        with pytest.raises(InputError, match=cause):
            AirCompCallback().setup(trainer, bowls(other), "fit")


def test_a_private_scheme_in_ones_own_trainer_gets_unscaled_inputs(data_of):
    data = data_of(1000 * X, X.argmax(1))
    callbacks = [AirCompCallback(Private())]
    data.trainer = pytorch_lightning.Trainer(callbacks=callbacks, logger=False, **QUIET)
    data.setup("fit")
    np.testing.assert_allclose(data.local_shards.test_inputs, 1000 * X[45:], rtol=1e-6)
