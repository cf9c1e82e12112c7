"""The uplink without a channel."""

from torch import Tensor

from airfl_lightning.aggregation.stages import LinkContext, MultipleAccess, Transfer
from airfl_lightning.core.tensors import mean_square_distance
from airfl_lightning.wireless.transceivers import ExpectedError


class IdealUplink(MultipleAccess):
    """The server gets the exact weighted mean of all nodes, at no airtime."""

    uses = ()
    per_band = False
    unused_options = (
        "radio.node_power_dbw",
        "radio.server_noise_dbw",
        "radio.dropout",
        "radio.phase_error_deg",
        "radio.timing_offset_samples",
    )

    def send(self, values: Tensor, context: LinkContext) -> Transfer:
        shard = context.shard
        mean = shard.sum(values.new_tensor(context.weights[shard.rows]) @ values)
        if context.truth is None:
            return Transfer(mean)
        bias = float(mean_square_distance(mean[None], context.truth))
        return Transfer(mean, ExpectedError.common(shard.num_nodes, bias=bias))
