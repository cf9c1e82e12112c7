"""What a real run tells a stage of the network, and records of the stage."""

import pandas as pd
import pytest
from torch import nn

from airfl_lightning.aggregation import Codec
from airfl_lightning.run import train


class Layers(Codec):
    def encode(self, values, context):
        assert context.layout == (("1.weight", (4, 64)), ("2.weight", (3, 4)), ("2.bias", (3,)))
        assert context.ids.tolist() == [0, 1, 2, 3, 4]
        # Cross-entropy's gradient sums to zero over the classes.
        context.log("bias_sum", values[:, -3:].sum(dim=1).abs())
        return context.oracle.truth.expand_as(values)


@pytest.mark.slow
def test_a_codec_sees_the_layers_that_are_sent_and_its_peeking_is_logged(tiny_npz, tmp_path):
    network = nn.Sequential(nn.Flatten(), nn.Linear(64, 4), nn.Linear(4, 3))
    network[1].bias.requires_grad = False
    data = {"data.dataset": tiny_npz, "data.num_nodes": 5, "model.network": network}
    train(data | {"codec": Layers, "rounds": 2, "out": tmp_path / "run"}, quiet=True)
    rounds = pd.read_csv(tmp_path / "run/metrics.csv")[1:]
    assert rounds["oracle"].tolist() == [1, 1]
    assert (rounds["bias_sum"] < 1e-5).all()
