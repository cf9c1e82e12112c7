"""The server's model, under a downlink that steers the nodes to it."""

import pytest
import torch
from pytorch_lightning import LightningModule, Trainer
from torch import nn

from airfl_lightning.aggregation import Tracking
from airfl_lightning.core.errors import InputError
from airfl_lightning.learning import AirCompCallback
from airfl_lightning.run import train, validate
from airfl_lightning.wireless import Radio

OPTIMIZERS = {
    "plain": lambda p: torch.optim.SGD(p, lr=0.1),
    "nesterov": lambda p: torch.optim.SGD(p, lr=0.1, momentum=0.9, nesterov=True),
    "decay": lambda p: torch.optim.SGD(p, lr=0.1, weight_decay=2.0),
    "adam": lambda p: torch.optim.Adam(p, lr=0.1),
}


class Bowls(LightningModule):
    num_nodes = 3

    def __init__(self, optimizer):
        super().__init__()
        self.theta, self.optimizer = nn.Parameter(torch.zeros(3, 40)), optimizer

    def training_step(self, batch):
        return (self.theta - torch.arange(120.0).view(3, 40).sin()).square().sum() / 2

    def configure_optimizers(self):
        return self.optimizer(self.parameters())


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_tracking_error_is_the_nodes_real_distance_from_the_server(name):
    server = nn.Parameter(torch.zeros(40))
    optimizer = OPTIMIZERS[name]([server])

    class Watched(Tracking):
        def aggregate(self, gradients):
            result = super().aggregate(gradients)
            server.grad = result.server_estimate.clone()
            optimizer.step()
            return result

    module = Bowls(OPTIMIZERS[name])
    callbacks = [AirCompCallback(Watched(Radio(num_antennas=1)))]
    trainer = Trainer(max_epochs=6, accelerator="cpu", callbacks=callbacks, barebones=True)
    trainer.fit(module, [0])
    wanted = (module.theta - server).square().mean().item()
    assert trainer.callback_metrics["tracking_error"].item() == pytest.approx(wanted, rel=1e-4)


@pytest.mark.slow
def test_tracking_with_momentum_can_be_resynchronised_and_resumed(tiny_npz, tmp_path):
    base = {"data.dataset": tiny_npz, "data.num_nodes": 4, "aggregator": "Tracking"}
    base |= {"resync_every": 3, "radio.num_antennas": 1}
    with pytest.raises(InputError, match="resync_every"):
        validate(base)

    def run(name, **options):
        out = tmp_path / name
        return train(base, {"model.momentum": 0.9}, out=out, quiet=True, **options).metrics

    whole = run("whole", rounds=5)
    assert (whole.tracking_error >= whole.drift)[1:].all()
    assert (whole.tracking_error[1:] == 0).tolist() == [False, False, True, False, False]
    run("parts", rounds=2)
    assert run("parts", rounds=5, resume=True).equals(whole)
