"""The filter with which nodes follow the server's model."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from airfl_lightning.core.arrays import Real
from airfl_lightning.core.tensors import column_chunks
from airfl_lightning.wireless.spread import Spread


class Motion(NamedTuple):
    """How every entry of a position z and its news u moves in a round, and what is sent of them.

        u = persistence u + innovation,   z = growth z + u,   x = mix[0] z + mix[1] u

    Attributes:
        innovation: Its variance.
    """

    growth: float
    persistence: float
    innovation: float
    mix: tuple[float, float]


def follow_(
    heard: Tensor, noise: Real, motion: Motion, spread: Spread, node_state: dict[str, Any]
) -> Tensor:
    """One Kalman step for each node. Overwrites `heard` with the change in its estimate of z.

    A node's entries on a subcarrier share one 2 x 2 covariance, so it keeps just two vectors.
    All start at zero.

    Args:
        heard: The nodes' noisy copies of x, `[nodes, d]`.
        noise: The variance of each node's noise, `[nodes, subcarriers]`.
        motion: The round's model.
        spread: Which subcarrier carries each entry.
        node_state: Holds `position`, `news` and `covariance` between rounds.
    """
    if "covariance" not in node_state:
        node_state["position"], node_state["news"] = (torch.zeros_like(heard) for _ in range(2))
        node_state["covariance"] = np.zeros((*noise.shape, 2, 2))
    gains, node_state["covariance"] = _gains(node_state["covariance"], noise, motion)
    both_gains = heard.new_tensor(np.moveaxis(gains, 2, 0))
    for columns in column_chunks(heard, len(heard)):
        position_gain, news_gain = spread.per_entry(both_gains, columns)
        position, news = node_state["position"][:, columns], node_state["news"][:, columns]
        step = news.mul_(motion.persistence).add(position, alpha=motion.growth - 1)
        surprise = heard[:, columns].sub_(position + step, alpha=motion.mix[0])
        surprise.sub_(news, alpha=motion.mix[1])
        news.addcmul_(news_gain, surprise)
        position += step.addcmul_(position_gain, surprise)
        heard[:, columns] = step
    return heard


def _gains(covariance: Real, noise: Real, motion: Motion) -> tuple[Real, Real]:
    """The gains `[nodes, subcarriers, 2]`, and the covariances after the step."""
    transition = np.array([[motion.growth, motion.persistence], [0, motion.persistence]])
    mix = np.array(motion.mix)
    predicted = transition @ covariance @ transition.T + motion.innovation
    spread = predicted @ mix @ mix + noise
    gains = predicted @ mix / np.where(spread > 0, spread, np.inf)[..., None]
    # Joseph's form, which rounding cannot make negative where there is no noise.
    kept = np.eye(2) - gains[..., None] * mix
    added = noise[..., None, None] * gains[..., None] * gains[..., None, :]
    return gains, kept @ predicted @ kept.swapaxes(2, 3) + added
