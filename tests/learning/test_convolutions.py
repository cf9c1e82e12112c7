"""Grouped convolutions and pools against each replica's plain module."""

import random

import pytest
import torch
from torch import nn

from airfl_lightning.core.seeding import seeded_torch
from airfl_lightning.learning.calls import Arguments
from airfl_lightning.learning.replicas import Replicas


def random_network(choose):
    def pair(*values):
        return choose(values), choose(values)

    def convolution(channels):
        stride = pair(1, 2, 3)
        return nn.Conv2d(
            channels,
            4,
            pair(1, 2, 3, 5),
            stride,
            "same" if stride == (1, 1) else pair(0, 1, 2, 4),
            dilation=choose([1, 1, 1, (1, 2)]),
            groups=choose([1, 2]),
            bias=choose([True, False]),
            padding_mode=choose(["zeros"] * 5 + ["replicate"]),
        ).requires_grad_(choose([True, True, False]))

    pools = [nn.MaxPool2d(2, 1), nn.AvgPool2d(3, 1, 1), nn.AdaptiveAvgPool2d((9, 10)), nn.Tanh()]
    body = [choose(pools), convolution(2), choose(pools), nn.ZeroPad2d(2), convolution(4)]
    return nn.Sequential(*body, nn.AdaptiveAvgPool2d(2), nn.Flatten(), nn.Linear(16, 3))


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@pytest.mark.parametrize("shared", [False, True])
def test_any_geometry_gives_the_plain_outputs_and_gradients(shared):
    for seed in range(40):
        with seeded_torch(seed):
            replicas = Replicas(random_network(random.Random(seed).choice).double(), 3)
            for weight in replicas.stacked:
                weight.data.normal_()
            images = torch.randn(3, 2, 2, 19 + seed % 3, 24 + seed % 4, dtype=torch.float64)
        given = images[1] if shared else images
        outputs = replicas(dict(replicas.weights), {}, Arguments((given,), {}), shared, "grouped")[
            0
        ]
        outputs.square().sum().backward()
        plain = replicas.extract(1)
        (wanted := plain(images[1])).square().sum().backward()
        torch.testing.assert_close(outputs[1], wanted)
        for name, weight in replicas.weights.items():
            torch.testing.assert_close(weight.grad[1], plain.get_parameter(name).grad)
