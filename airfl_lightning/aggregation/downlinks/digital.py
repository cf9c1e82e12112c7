"""The digital broadcast."""

from functools import partial

from torch import Tensor

from airfl_lightning.aggregation.quantiser import check_bits, digitise_
from airfl_lightning.aggregation.stages import Broadcast
from airfl_lightning.core.randomness import Stream
from airfl_lightning.core.tensors import to_numpy
from airfl_lightning.wireless.context import Context
from airfl_lightning.wireless.transceivers import ExpectedError
from airfl_lightning.wireless.transfer import Transfer


class DigitalBroadcast(Broadcast):
    """All nodes get the quantised vector, free of error at the slowest one's Shannon rate.

    Args:
        bits: Bits for each entry. After a codec or server, a sign takes one, and a sparse vector
            pays for its other entries and their positions.
    """

    drifts = False
    per_band = False
    in_place = True

    def __init__(self, bits: int = 4) -> None:
        check_bits(bits)
        self.bits = bits

    def send(self, vector: Tensor, context: Context) -> Transfer:
        has_news = context.link.available.any() or bool(vector.any())
        dither = context.air.noise(Stream.SERVER_QUANTISER, range(1), vector.device)
        tell = partial(context.air.announce, round_up=True) if has_news else to_numpy
        rounding = digitise_(vector[None], self.bits, dither, 1, context.coded, tell)
        variance, size = map(float, rounding)
        heard = context.air.broadcast(size if has_news else 0, vector)
        return Transfer(heard, ExpectedError.common(len(context.weights), downlink=variance))
