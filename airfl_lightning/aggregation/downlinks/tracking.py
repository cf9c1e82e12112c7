"""A downlink on which nodes track the server's model, and so cannot drift."""

import math

import numpy as np
import torch
from torch import Tensor

from airfl_lightning.aggregation.downlinks.analog import broadcast
from airfl_lightning.aggregation.downlinks.kalman import Motion, follow_
from airfl_lightning.aggregation.stages import Broadcast
from airfl_lightning.core.errors import check_number
from airfl_lightning.core.tensors import mean_square_distance
from airfl_lightning.wireless.context import Context


class TrackingBroadcast(Broadcast):
    """Each broadcast mixes the model's news with the model itself, and nodes filter what they hear.

    The server's steps sum to S. It publishes a position z that follows S as fast as the downlink
    can carry. Each node estimates z with a Kalman filter and steps to its new estimate, so what
    one fade costs it is regained later. Without noise, it gets the server's vector exactly.
    It logs `tracking_error`, a node's mean squared distance from S.

    Args:
        refresh: The position's amplitude in the broadcast, over that of the news.
        smoothing: How far z lags behind S at a low SNR, which saves the power that the uplink's
            noise would take. 0 publishes S itself. Momentum all but turns it off.
        signal_cost: How much more an error along the signal counts than noise of the same
            power. 1 gives the filter of least squared error, which learns too slowly.
    """

    uses = ("radio", "channel", "solver", "pack")
    per_band = False
    in_place = True
    drifts = False
    accumulates = True

    def __init__(
        self, refresh: float = 1.5, smoothing: float = 2.0, signal_cost: float = 20.0
    ) -> None:
        check_number("refresh", refresh, at_least=0, at_most=1e6)
        check_number("smoothing", smoothing, at_least=0, at_most=1e6)
        check_number("signal_cost", signal_cost, at_least=1e-6, at_most=1e12)
        self.refresh = refresh
        self.smoothing = smoothing
        self.signal_cost = signal_cost

    def send(self, vector: Tensor, context: Context) -> Tensor:
        state = context.state
        if not state:
            vectors = ("total", "position", "news", "vector")
            state.update({name: torch.zeros_like(vector) for name in vectors})
            state["pace"] = np.ones(len(context.air.spread(vector).sizes))
        # At a learning rate of zero no node can move, so the round only costs its airtime.
        steps = self._send_step(vector, context) if context.lr else _idle(vector, context)
        if "position" in context.node_state:
            split = context.air.spread(vector).split
            parts = split(context.node_state["position"]), split(state["total"])
            errors = torch.stack(list(map(mean_square_distance, *parts)))
            context.log("tracking_error", errors.mean(dim=0))
        return steps

    def _send_step(self, vector: Tensor, context: Context) -> Tensor:
        state = context.state
        state["total"] = state["total"] + context.lr * vector
        # Steps that resemble the last are not noise, and lag would make momentum oscillate.
        explained = _slope(vector, state["vector"]) * _slope(state["vector"], vector)
        state["vector"] = vector
        spread = context.air.spread(vector)
        pace = np.maximum(state["pace"], max(explained, context.momentum**2))
        motion = self._publish(spread.per_entry(vector.new_tensor(pace)), context)
        signal = motion.mix[0] * state["position"] + motion.mix[1] * state["news"]
        copies = broadcast(signal, context)

        heard = copies.variance
        if context.link.num_antennas == 1:  # With a beam to choose, the server knows the SNRs.
            heard = context.air.report(
                torch.tensor(heard[context.shard.rows], device=vector.device)
            )
        # On each subcarrier, the gain of a filter that follows a random walk at the median SNR.
        noise, power = self.smoothing * np.median(heard, axis=0), _mean(signal, signal)
        total = noise * (1 + state["pace"]) + power
        state["pace"] = 1 - np.divide(noise, total, out=0 * noise, where=noise > 0)

        variance = (copies.variance + self.signal_cost * copies.mismatch)[context.shard.rows]
        return follow_(copies.values, variance, motion, spread, context.node_state).div_(context.lr)

    def _publish(self, pace: Tensor, context: Context) -> Motion:
        """Move the position towards the total, and announce that move's figures to the nodes."""
        state, announce = context.state, context.air.announce
        # Growth along itself costs one number and no power, so only the rest is news.
        growth = announce(_slope(state["total"], state["position"]))
        news = pace * (state["total"] - growth * state["position"])
        persistence = announce(_slope(news, state["news"]))
        innovation = news - persistence * state["news"]
        position = growth * state["position"] + news
        state.update(position=position, news=news)
        mix = announce(self.refresh * _inverse_size(position)), announce(_inverse_size(news))
        variance = announce(self.signal_cost * _mean(innovation, innovation), round_up=True)
        return Motion(growth, persistence, variance, mix)


def _idle(vector: Tensor, context: Context) -> Tensor:
    return broadcast(vector, context).values.zero_()


def _mean(one: Tensor, other: Tensor) -> float:
    """The mean product, which can leave the range of single precision."""
    return float(one.double() @ other.double()) / len(one)


def _slope(target: Tensor, regressor: Tensor) -> float:
    return _mean(target, regressor) * _inverse_size(regressor) ** 2


def _inverse_size(vector: Tensor) -> float:
    """One over the root mean square, or zero for a vector too small to scale up."""
    size = math.sqrt(_mean(vector, vector))
    return 1 / size if size > math.sqrt(torch.finfo(vector.dtype).tiny) else 0.0
