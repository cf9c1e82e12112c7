"""A short federated run without a channel, and the same in plain PyTorch."""

import copy

import numpy as np
import pytest
import torch
from pytorch_lightning import Trainer

from airfl_lightning.aggregation import ErrorFree
from airfl_lightning.data import FederatedData
from airfl_lightning.learning import AirCompCallback, FederatedModel, Recipe, ReplicaTester


@pytest.fixture
def data_of():
    """Three nodes' data from arrays, of which the first 45 samples are for training."""

    def make(inputs, targets, **options):
        splits = (inputs[:45], targets[:45]), (inputs[45:], targets[45:])
        return FederatedData(splits, **{"num_nodes": 3} | options)

    return make


@pytest.fixture
def federate():
    def run(network, data, rounds=2, callbacks=(), precision="64-true", aggregator=None, **recipe):
        model = FederatedModel(network, data, Recipe(**{"lr": 0.1} | recipe))
        trainer = Trainer(
            max_epochs=rounds,
            accelerator="cpu",
            precision=precision,
            callbacks=[*callbacks, AirCompCallback(aggregator or ErrorFree()), ReplicaTester()],
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        trainer.fit(model, datamodule=data)
        return model, {name: float(value) for name, value in trainer.callback_metrics.items()}

    return run


@pytest.fixture
def average_plainly():
    """Federated averaging of `objective(node, inputs, targets, start)`. Returns node 0."""

    def run(make, data, objective, rounds=2, local_steps=1, lr=0.1):
        nodes = [make().double() for _ in range(data.num_nodes)]
        shards = data.shards(range(data.num_nodes), dtype=torch.float64)
        sizes = shards.sizes.tolist()
        batches = list(zip(shards.inputs.split(sizes), shards.targets.split(sizes), strict=True))
        for _ in range(rounds):
            start = copy.deepcopy([p.detach() for p in nodes[0].parameters()])
            for node, (inputs, targets) in zip(nodes, batches, strict=True):
                for _ in range(local_steps):
                    node.zero_grad()
                    objective(node, inputs.clone(), targets, start).backward()
                    torch.optim.SGD(node.parameters(), lr=lr).step()
            for copies in zip(*(node.parameters() for node in nodes), strict=True):
                mean = np.average([p.detach().numpy() for p in copies], 0, sizes)
                for parameter in copies:
                    parameter.data.copy_(torch.as_tensor(mean))
        return nodes[0].eval(), shards

    return run
