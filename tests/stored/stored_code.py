"""The user's code that the stored folders name. They hold its checksums, so never edit it."""

import numpy as np
import torch

from airfl_lightning.aggregation import Aggregate, Aggregator, Codec, MultipleAccess, Server
from airfl_lightning.wireless import Design


def blobs():
    rng = np.random.default_rng(0)
    centres, splits = rng.normal(size=(3, 7)), []
    for count in (103, 60):
        labels = np.arange(count) % 3
        features = centres[labels] + 2 * rng.normal(size=(count, 7))
        splits.append((torch.tensor(features, dtype=torch.float32), torch.tensor(labels)))
    return tuple(splits)


class Threshold(Codec):
    def encode(self, values, context):
        owed = values + context.node_state.get("unsent", 0)
        large = owed.abs() >= owed.abs().mean(dim=1, keepdim=True)
        context.node_state["unsent"] = owed * ~large
        context.log("share_sent", large.double().mean(dim=1))
        return owed * large


class Smooth(Server):
    def update(self, estimate, context):
        context.state["mean"] = 0.5 * context.state.get("mean", 0) + estimate
        return context.state["mean"] + 0.01 * torch.randn_like(estimate)


class Echo(Codec):
    """State in an attribute."""

    last = 0

    def encode(self, values, context):
        self.last = values + 0.5 * self.last
        return self.last + 0.01 * context.normal(values)


class Turns(Design):
    """State behind `state_dict`."""

    def __init__(self):
        self.queue = np.zeros(5)

    def design(self, problem):
        senders = problem.available & (self.queue <= np.median(self.queue))
        self.queue = self.queue + senders * problem.context.rng.random(5)
        return problem.forward(problem.uniform_forcing(senders), problem.downlink_beam())

    def state_dict(self):
        return {"queue": self.queue}

    def load_state_dict(self, state):
        self.queue = state["queue"]


class Inversion(MultipleAccess):
    """A flat link with every kind of state, which subcarriers must keep apart."""

    gains = 0.0

    def send(self, values, context):
        link, shard = context.link, context.shard
        values = values + 0.1 * context.node_state.get("last", 0) + 0.01 * context.normal(values)
        context.node_state["last"] = values.clone()
        factors = context.weights * link.available / link.uplink_estimate[:, 0]
        powers = abs(factors) ** 2 * shard.gather(values.square().mean(dim=1)).cpu().numpy()
        gain = float(np.max(powers / link.budget.node_power) or 1) ** -0.5
        self.gains += gain
        context.state["rounds"] = context.state.get("rounds", 0) + 1
        context.log("mean_gain", self.gains / context.state["rounds"])
        signals = values + 0j
        signals *= signals.new_tensor(gain * factors[shard.rows, None])
        return context.air.up(signals)[0].real / gain


class Median(Aggregator):
    def aggregate(self, gradients):
        state = gradients.context.state
        state["median"] = 0.5 * state.get("median", 0) + gradients.values.median(dim=0).values
        return Aggregate(state["median"].expand_as(gradients.values).clone(), {"energy": 1.0})
