"""A downlink on which nodes track the server's model, and so cannot drift."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from airfl_lightning.aggregation.downlinks.analog import broadcast
from airfl_lightning.aggregation.downlinks.kalman import Motion, follow_
from airfl_lightning.aggregation.stages import Broadcast, LinkContext
from airfl_lightning.core.errors import check_number
from airfl_lightning.core.lockstep import together
from airfl_lightning.core.tensors import mean_square_distance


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

    def send(self, vector: Tensor, context: LinkContext) -> Tensor:
        state = context.state
        if not state:
            vectors = ("total", "position", "news", "vector")
            state.update({name: torch.zeros_like(vector) for name in vectors}, pace=1.0)
        # At a learning rate of zero no node can move, so the round only costs its airtime.
        steps = self._send_step(vector, context) if context.lr else _idle(vector, context)
        if "position" in context.node_state:
            errors = mean_square_distance(context.node_state["position"], state["total"])
            context.log("tracking_error", errors)
        return steps

    def _send_step(self, vector: Tensor, context: LinkContext) -> Tensor:
        state = context.state
        state["total"] = state["total"] + context.lr * vector
        # Steps that resemble the last are not noise, and lag would make momentum oscillate.
        explained = _slope(vector, state["vector"]) * _slope(state["vector"], vector)
        state["vector"] = vector
        motion = self._publish(state, max(state["pace"], explained, context.momentum**2))
        signal = motion.mix[0] * state["position"] + motion.mix[1] * state["news"]
        copies = broadcast(signal, context)

        # The gain of a filter that follows a random walk at the median node's SNR.
        noise, power = self.smoothing * float(np.median(copies.variance)), _mean(signal, signal)
        state["pace"] = 1 - noise / (noise * (1 + state["pace"]) + power) if noise else 1.0

        variance = (copies.variance + self.signal_cost * copies.mismatch)[context.shard.rows]
        return follow_(copies.values, variance, motion, context.node_state).div_(context.lr)

    def _publish(self, state: dict[str, Any], pace: float) -> Motion:
        """Move the position towards the total, and describe that move for the nodes."""
        # Growth along itself costs one number and no power, so only the rest is news.
        growth = _slope(state["total"], state["position"])
        news = pace * (state["total"] - growth * state["position"])
        persistence = _slope(news, state["news"])
        innovation = news - persistence * state["news"]
        position = growth * state["position"] + news
        state.update(position=position, news=news)
        mix = self.refresh * _inverse_size(position), _inverse_size(news)
        return Motion(growth, persistence, self.signal_cost * _mean(innovation, innovation), mix)


def _idle(vector: Tensor, context: LinkContext) -> Tensor:
    return broadcast(vector, context).values.zero_()


def _mean(one: Tensor, other: Tensor) -> float:
    """The mean product over all subcarriers, so that side information does not grow with them."""
    # It can leave the range of single precision.
    return together(_pool, (float(one.double() @ other.double()), len(one)), "tracking", waits=True)


def _pool(parts: list[tuple[float, int]]) -> list[float]:
    sums, lengths = zip(*parts, strict=True)
    return [sum(sums) / sum(lengths)] * len(parts)


def _slope(target: Tensor, regressor: Tensor) -> float:
    return _mean(target, regressor) * _inverse_size(regressor) ** 2


def _inverse_size(vector: Tensor) -> float:
    """One over the root mean square, or zero for a vector too small to scale up."""
    size = math.sqrt(_mean(vector, vector))
    return 1 / size if size > math.sqrt(torch.finfo(vector.dtype).tiny) else 0.0
