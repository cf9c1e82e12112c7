"""The uplink without a channel."""

from torch import Tensor

from airfl_lightning.aggregation.stages import MultipleAccess
from airfl_lightning.wireless.context import Context
from airfl_lightning.wireless.transceivers import ExpectedError
from airfl_lightning.wireless.transfer import Transfer


class IdealUplink(MultipleAccess):
    """The server gets the exact weighted mean of all nodes, at no airtime."""

    uses = ()
    per_band = False
    in_place = True
    unused_options = (
        "radio.node_power_dbw",
        "radio.server_noise_dbw",
        "radio.dropout",
        "radio.phase_error_deg",
        "radio.timing_offset_samples",
    )

    def send(self, values: Tensor, context: Context) -> Transfer:
        shard = context.shard
        mean = shard.sum(values.new_tensor(context.weights[shard.rows]) @ values)
        return Transfer(
            mean, lambda oracle: ExpectedError.common(shard.num_nodes, bias=oracle.distance(mean))
        )
