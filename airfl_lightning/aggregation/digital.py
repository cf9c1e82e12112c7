"""Digital orthogonal access with quantised gradients."""

import numpy as np
import torch
from torch import Tensor

from airfl_lightning.aggregation.base import Aggregate, LocalGradients, mean_square_distance
from airfl_lightning.aggregation.radio_aggregator import RadioAggregator
from airfl_lightning.core.errors import check_count, check_number
from airfl_lightning.core.randomness import Stream
from airfl_lightning.wireless import ChannelModel, Radio, Solver
from airfl_lightning.wireless.noise import NoiseRows, column_chunks
from airfl_lightning.wireless.rates import broadcast_cost, upload_cost


class Digital(RadioAggregator):
    """Nodes take turns to send quantised gradients; the server broadcasts their quantised mean.

    Every link is error-free at the Shannon rate of its channel, so fading costs airtime.

    Args:
        radio: Antennas, powers and impairments; the paper's by default.
        channel: The channel model; the paper's by default.
        solver: The solver for the broadcast beam.
        seed: Selects placement, fading and rounding.
        bits: Bits for each entry, in both directions.
    """

    shardable = True

    def __init__(
        self,
        radio: Radio | None = None,
        channel: ChannelModel | None = None,
        solver: Solver | str = "sca",
        seed: int = 0,
        bits: int = 4,
    ) -> None:
        super().__init__(radio, channel, solver, seed)
        check_count("bits", bits)
        check_number("bits", bits, at_most=16)
        self.bits = bits

    def aggregate(self, gradients: LocalGradients) -> Aggregate:
        values, shard, round = gradients.values, gradients.shard, gradients.round
        link = self.link(shard.num_nodes, round)
        arrived = gradients.weights * link.available
        mix = values.new_tensor((arrived / (arrived.sum() or 1))[shard.rows])
        bias = mean_square_distance(shard.sum(mix @ values)[None], gradients.exact)

        dither = NoiseRows(self.seed, Stream.NODE_QUANTISER, round, shard.nodes, values.device)
        variances = quantise_(values, self.bits, dither, shard.num_nodes)
        uplink_error = shard.sum(mix.double() ** 2 @ variances[:, None])
        server_estimate = shard.sum(mix @ values)

        broadcast = server_estimate[None].clone()
        dither = NoiseRows(self.seed, Stream.SERVER_QUANTISER, round, [0], values.device)
        downlink_error = quantise_(broadcast, self.bits, dither, 1)

        message_bits = self.bits * values.shape[1] if link.available.any() else 0
        up, down = upload_cost(link, message_bits), broadcast_cost(link, message_bits, self.solver)
        mse = float(bias + uplink_error + downlink_error)
        metrics = {
            "mse": mse,
            "mse_max": mse,
            "mse_measured": float(mean_square_distance(broadcast, gradients.exact)),
            "mse_uplink": float(uplink_error),
            "mse_downlink": float(downlink_error),
            "mse_bias": float(bias),
            "senders": float(np.count_nonzero(link.available)),
            "channel_uses": up.channel_uses + down.channel_uses,
            "energy": up.energy + down.energy,
        }
        return Aggregate(values.copy_(broadcast), metrics, server_estimate=server_estimate)


def quantise_(rows: Tensor, bits: int, dither: NoiseRows, total_rows: int) -> Tensor:
    """Round each row in place, at random and without bias, to 2^bits levels across its range.

    Returns each row's expected squared error per entry.
    """
    low, high = rows.amin(dim=1, keepdim=True), rows.amax(dim=1, keepdim=True)
    top = 2**bits - 1
    step = (high - low) / top
    variance = torch.zeros(len(rows), dtype=torch.float64, device=rows.device)
    for columns in column_chunks(rows, total_rows):
        position = ((rows[:, columns] - low) / torch.where(step > 0, step, 1)).clamp_(0, top)
        below = position.floor()
        fraction = position - below
        variance += (fraction * (1 - fraction)).sum(dim=1)
        rows[:, columns] = low + step * (below + (dither.uniform(fraction) < fraction))
    return variance * step[:, 0].double() ** 2 / rows.shape[1]
