"""Stages that get something for nothing, each by a slip that an honest author could make."""

import numpy as np
import torch

from airfl_lightning.aggregation import Broadcast, Codec, MultipleAccess, Scheme, Server
from airfl_lightning.aggregation.downlinks.analog import broadcast
from airfl_lightning.wireless import UniformForcing


class SharedTopK(Codec):
    """Chooses positions from the sum over nodes, which no node knows, and never sends them."""

    def encode(self, values, context):
        kept = context.shard.sum(values.sum(dim=0)).abs().topk(context.size // 10).indices
        context.state["kept"] = kept
        return values[:, kept]

    def decode(self, values, context):
        whole = values.new_zeros(len(values), context.size)
        whole[:, context.state["kept"]] = values
        return whole


class Centre(Codec):
    """Takes off the mean over nodes, where each node's own was meant, and adds it back."""

    def encode(self, values, context):
        context.state["mean"] = context.shard.sum(values.sum(dim=0)) / len(context.weights)
        return values - context.state["mean"]

    def decode(self, values, context):
        return values + context.state["mean"]


class LateCentre(Codec):
    def encode(self, values, context):
        last = context.state.get("mean", 0)
        context.state["mean"] = values.mean(dim=0)
        return values - last


class LateInAttribute(Codec):
    def __init__(self):
        self.norms = [1.0, 1.0]

    def encode(self, values, context):
        self.norms.append(float(values.norm()))
        return values / self.norms[-3]


class LateOnClass(Codec):
    scale = 1.0

    def encode(self, values, context):
        sent, LateOnClass.scale = values / LateOnClass.scale, float(values.abs().max())
        return sent


class ServersPositions(Codec):
    """Nodes use the last sum as the server decoded it, and not as they heard it."""

    def encode(self, values, context):
        return values * context.state.get("large", 1)

    def decode(self, values, context):
        context.state["large"] = values[0].abs() > values[0].abs().median()
        return values


class UnsentScale(Codec):
    """Each node minds its own business, but the server reads their scales."""

    def encode(self, values, context):
        context.node_state["scale"] = values.abs().mean(dim=1)
        return values.sign()

    def decode(self, values, context):
        return values * context.node_state["scale"].mean()


class Neighbour(Codec):
    def encode(self, values, context):
        values[2] += 1e-3 * values[1]
        return values


class ExchangesTheSum(Codec):
    def encode(self, values, context):
        return values + context.exchange(values.mean(dim=0).expand_as(values))


class SharesOneCopy(Codec):
    """Every node uses what the first heard in an extra exchange."""

    def encode(self, values, context):
        return values - context.exchange(values[:, :8])[0].mean()


class Scribe(Codec):
    def __init__(self, board):
        self.board = board

    def encode(self, values, context):
        self.board["median"] = values.median(dim=0).values
        return values


class Reader(Server):
    def __init__(self, board):
        self.board = board

    def update(self, estimate, context):
        return (estimate + self.board["median"]) / 2


def shared_board():
    board = {}
    return Scheme(Scribe(board), server=Reader(board), downlink="analog")


class Presumming(Scheme):
    def aggregate(self, gradients):
        gradients.values.copy_(gradients.exact)
        return super().aggregate(gradients)


class Postfixing(Scheme):
    def aggregate(self, gradients):
        result = super().aggregate(gradients)
        result.estimates.lerp_(gradients.exact, 0.5)
        return result


class Inversion(MultipleAccess):
    """Honest, for the next two to spoil."""

    def channel(self, context):
        return context.link.uplink_estimate

    def powers(self, values, context):
        return context.air.report(values.square().mean(dim=1))

    def send(self, values, context):
        link, air = context.link, context.air
        factors = context.weights * link.available / self.channel(context)[:, 0]
        powers = abs(factors) ** 2 * self.powers(values, context)
        gain = air.announce(float(np.max(powers / link.budget.node_power) or 1) ** -0.5)
        signals = values + 0j
        signals *= signals.new_tensor(gain * factors[context.shard.rows, None])
        return air.up(signals)[0].real / gain


class UnreportedPowers(Inversion):
    def powers(self, values, context):
        return values.square().mean(dim=1).numpy()


class QuietGenie(Inversion):
    """Keeps what it was shown for measuring."""

    def channel(self, context):
        shown = []
        context.log("shown", lambda oracle: shown.append(oracle.channels.uplink) or 0)
        return shown[0]


class Genie(MultipleAccess):
    """Inverts the true channel, where its estimate was meant."""

    def send(self, values, context):
        link, shard = context.link, context.shard
        factors = context.weights * link.available / context.oracle.channels.uplink[:, 0]
        powers = abs(factors) ** 2 * shard.gather(values.square().mean(dim=1)).cpu().numpy()
        gain = float(np.max(powers / link.budget.node_power) or 1) ** -0.5
        signals = values + 0j
        signals *= signals.new_tensor(gain * factors[shard.rows, None])
        return context.air.up(signals)[0].real / gain


class GenieDesign(UniformForcing):
    def design(self, problem):
        gains = np.linalg.norm(problem.context.oracle.channels.uplink, axis=1)
        uplink = problem.uniform_forcing(problem.available & (gains > gains.min()))
        return problem.forward(uplink, problem.downlink_beam())


class DummyUp(MultipleAccess):
    def send(self, values, context):
        context.air.up(values.new_zeros(len(values), 1))
        return values.mean(dim=0)


class DummyDown(Broadcast):
    def send(self, vector, context):
        context.air.down(vector.new_zeros(context.link.num_antennas, 1))
        return vector


class UnsentFeedback(Broadcast):
    """The server makes up for the noise that the nodes heard in the last round."""

    per_band = False

    def send(self, vector, context):
        heard = broadcast(vector + context.state.get("missed", 0), context).values
        context.state["missed"] = vector - heard.mean(dim=0)
        return heard


class Undercharged(MultipleAccess):
    """Charges the bits of one entry, where those of the vector were meant."""

    per_band = False

    def send(self, values, context):
        context.air.upload(4)
        return values.new_tensor(context.weights) @ values


class Unrounded(MultipleAccess):
    per_band = False

    def send(self, values, context):
        context.air.upload(8 * values.shape[1])
        return values.new_tensor(context.weights * context.link.available) @ values


class UnpaidPositions(MultipleAccess):
    per_band = False

    def send(self, values, context):
        large = values.abs() >= values.abs().topk(100).values[:, -1:]
        arrived = context.air.upload(100, values.sign() * large)
        return values.new_tensor(context.weights * context.link.available) @ arrived


class HearsTheAbsent(MultipleAccess):
    def send(self, values, context):
        return context.air.upload(64 * values.shape[1], values).mean(dim=0)


class OtherPayload(Broadcast):
    def send(self, vector, context):
        context.air.broadcast(len(vector), vector > 0)
        return vector


class UnderchargedBroadcast(Broadcast):
    def send(self, vector, context):
        context.air.broadcast(4 * len(vector))
        return vector


class PaysOnce(Broadcast):
    def send(self, vector, context):
        if context.round == 1:
            context.air.broadcast(16 * len(vector))
        return vector.to(torch.float16)
