"""Digital orthogonal access."""

from torch import Tensor

from airfl_lightning.aggregation.quantiser import check_bits, digitise_
from airfl_lightning.aggregation.stages import MultipleAccess
from airfl_lightning.core.randomness import Stream
from airfl_lightning.core.tensors import to_numpy
from airfl_lightning.wireless.context import Context
from airfl_lightning.wireless.oracle import Oracle
from airfl_lightning.wireless.transceivers import ExpectedError
from airfl_lightning.wireless.transfer import Transfer


class DigitalUplink(MultipleAccess):
    """Nodes take turns to send quantised vectors, free of error at their Shannon rates.

    Args:
        bits: Bits for each entry. After a codec, a sign takes one, and a sparse vector pays for
            its other entries and their positions.
    """

    unused_options = ("radio.phase_error_deg", "radio.timing_offset_samples")
    per_band = False
    in_place = True

    def __init__(self, bits: int = 4) -> None:
        check_bits(bits)
        self.bits = bits

    def send(self, values: Tensor, context: Context) -> Transfer:
        shard = context.shard
        arrived = context.weights * context.link.available
        mix = values.new_tensor((arrived / (arrived.sum() or 1))[shard.rows])
        unrounded = shard.sum(mix @ values)
        dither = context.air.noise(Stream.NODE_QUANTISER, shard.nodes, values.device)
        variances, sizes = digitise_(
            values,
            self.bits,
            dither,
            shard.num_nodes,
            context.coded,
            lambda ends: context.air.report(ends, round_up=True)[shard.rows],
        )
        received = context.air.upload(to_numpy(shard.gather(sizes)), values)

        def error(oracle: Oracle) -> ExpectedError:
            rounding = float(shard.sum(mix.double() ** 2 @ variances[:, None]))
            return ExpectedError.common(shard.num_nodes, rounding, bias=oracle.distance(unrounded))

        return Transfer(shard.sum(mix @ received), error)
