"""A round's errors and costs, worked out beside the stages."""

from collections.abc import Sequence

import torch
from torch import Tensor

from airfl_lightning.aggregation.gradients import Aggregate
from airfl_lightning.aggregation.stages import Chain
from airfl_lightning.core.arrays import Real
from airfl_lightning.core.tensors import mean_square_distance, to_numpy
from airfl_lightning.wireless.context import Context
from airfl_lightning.wireless.ledger import COSTS
from airfl_lightning.wireless.snr import snr_db
from airfl_lightning.wireless.transfer import Transfer


def add_errors(
    result: Aggregate, transfers: Sequence[Transfer], truth: Tensor | None, context: Context
) -> None:
    """Add the expected and measured errors, if every step is linear and knows its own."""
    if truth is None or any(transfer.error is None for transfer in transfers):
        return
    *earlier, last = transfers
    error, measured = last.error, last.measured
    if measured is None:
        measured = mean_square_distance(torch.atleast_2d(last.values), truth)
    for uplink in earlier:
        error += uplink.error
        if uplink.measured is not None:  # With the imaginary part that the server dropped.
            measured = measured + uplink.measured - mean_square_distance(uplink.values[None], truth)
    if last.values.ndim == 2:
        measured = context.shard.gather(measured)
    total = result.per_node["mse"] = error.total
    result.metrics |= {
        "mse": float(total.mean()),
        "mse_max": float(total.max()),
        "mse_measured": float(to_numpy(measured).mean()),
    }
    if context.has_air:
        result.metrics |= {f"mse_{cause}": float(v.mean()) for cause, v in vars(error).items()}


def add_costs(result: Aggregate, scheme: Chain, context: Context) -> None:
    """Add the ledger's figures, and the SNR of each link that uses the radio."""
    if not context.has_air:
        result.metrics |= dict.fromkeys(COSTS, 0.0)
        return
    if scheme.radio.pilots:
        context.air.charge_pilots(scheme.radio.pilots)
    ledger = context.air.ledger
    result.metrics |= ledger.costs()
    for role, snr in snr_db(context.link).items():
        if "radio" in getattr(scheme, role).uses:
            result.metrics[f"{role}_snr_db"] = snr
    if ledger.transmissions:
        result.per_node["power_w"] = ledger.node_power


def joined(parts: Sequence[Aggregate]) -> tuple[dict[str, float], dict[str, Real]]:
    """The figures of a round whose links were used apart, or not at all. Their costs add up."""
    metrics = {name: value for part in parts for name, value in part.metrics.items()}
    metrics |= {name: sum((part.metrics[name] for part in parts), 0.0) for name in COSTS}
    return metrics, {name: values for part in parts for name, values in part.per_node.items()}
