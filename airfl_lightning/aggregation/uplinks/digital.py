"""Digital orthogonal access."""

from torch import Tensor

from airfl_lightning.aggregation.quantiser import check_bits, digitise_
from airfl_lightning.aggregation.stages import LinkContext, MultipleAccess, Transfer
from airfl_lightning.core.randomness import Stream
from airfl_lightning.core.tensors import mean_square_distance, to_numpy
from airfl_lightning.wireless.noise import NoiseRows
from airfl_lightning.wireless.transceivers import ExpectedError


class DigitalUplink(MultipleAccess):
    """Nodes take turns to send quantised vectors, free of error at their Shannon rates.

    Args:
        bits: Bits for each entry. After a codec, a sign takes one, and a sparse vector pays for
            its other entries and their positions.
    """

    unused_options = ("radio.phase_error_deg", "radio.timing_offset_samples")
    per_band = False

    def __init__(self, bits: int = 4) -> None:
        check_bits(bits)
        self.bits = bits

    def send(self, values: Tensor, context: LinkContext) -> Transfer:
        shard = context.shard
        arrived = context.weights * context.link.available
        mix = values.new_tensor((arrived / (arrived.sum() or 1))[shard.rows])
        unrounded = shard.sum(mix @ values)
        dither = NoiseRows(
            context.seed,
            Stream.NODE_QUANTISER,
            context.round,
            shard.nodes,
            values.device,
            range(shard.num_nodes),
        )
        variances, sizes = digitise_(values, self.bits, dither, shard.num_nodes, context.coded)
        context.air.upload(to_numpy(shard.gather(sizes)))
        estimate = shard.sum(mix @ values)
        if context.truth is None:
            return Transfer(estimate)
        error = ExpectedError.common(
            shard.num_nodes,
            uplink=float(shard.sum(mix.double() ** 2 @ variances[:, None])),
            bias=float(mean_square_distance(unrounded[None], context.truth)),
        )
        return Transfer(estimate, error)
