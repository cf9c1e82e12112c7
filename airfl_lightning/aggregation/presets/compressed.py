"""Compressed analog gradient descent."""

from typing import Any

from airfl_lightning.aggregation.codecs.message_passing import MessagePassing
from airfl_lightning.aggregation.codecs.top_k import TopK
from airfl_lightning.aggregation.scheme import Scheme
from airfl_lightning.wireless import Radio


class Compressed(Scheme):
    """Top-k with error memory, a projection that all nodes share, and message passing.

    After arXiv 1901.00844, but with a fast transform in place of a Gaussian matrix, fading, and
    a noisy downlink, which carries all d entries.

    Args:
        fraction: The share of its entries that a node keeps.
        ratio: The uplink's entries over the gradient's.
        iterations: The steps of message passing at the server.
        memory: Add what top-k left out to the node's next gradient.
        shrink: Keep the sparse result of the last step, as published. Where the nodes' sum is
            not sparse enough, that shortens every step.
    """

    def __init__(
        self,
        radio: Radio | None = None,
        *,
        fraction: float = 0.05,
        ratio: float = 0.25,
        iterations: int = 25,
        memory: bool = True,
        shrink: bool = False,
        **settings: Any,
    ) -> None:
        codecs = TopK(fraction, memory), MessagePassing(ratio, iterations, shrink)
        super().__init__(codecs, downlink="analog", radio=radio, **settings)
