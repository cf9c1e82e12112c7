"""Small tools for `[nodes, d]` tensors that make no temporary of that size."""

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from airfl_lightning.core.arrays import Real
from airfl_lightning.core.errors import SimulationError


def column_chunks(matrix: Tensor, num_rows: int) -> list[slice]:
    """Blocks of columns whose temporaries stay in a CPU's cache, or are enough to fill a GPU.

    Pass the row count of the whole system, so that the draws are the same on any number of ranks.
    """
    entries = 2**22 if matrix.is_cuda else 2**16
    width = 256 * max(1, entries // (256 * num_rows))
    edges = range(0, matrix.shape[1] + width, width)
    return list(map(slice, edges, edges[1:]))


def complex_like(values: ArrayLike, like: Tensor) -> Tensor:
    """A complex copy of small design values, on a tensor's device and in its precision."""
    copy = torch.from_numpy(np.array(values, np.complex128, order="C"))
    return copy.to(like.device, like.dtype.to_complex())


def to_numpy(statistics: Tensor) -> Real:
    """Bring small per-node statistics to the CPU, where designs are made in double precision."""
    return statistics.detach().cpu().numpy().astype(np.float64)


def mean_square_distance(rows: Tensor, reference: Tensor) -> Tensor:
    """Each row's mean squared difference from `reference`, with no temporary of their size."""
    total = torch.zeros(len(rows), dtype=torch.float64, device=rows.device)
    for columns in column_chunks(rows, len(rows)):
        difference = rows[:, columns] - reference[columns]
        total += torch.linalg.vector_norm(difference, dim=1, dtype=torch.float64) ** 2
    return total / len(reference)


def row_moments(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's population deviation and mean, as `torch.std_mean` gives them, but sooner."""
    # Measured from the first entry, so that a constant row is exact and an offset costs no digits.
    first = rows[:, :1].double()
    total, squares = first.new_zeros(2, len(rows))
    for columns in column_chunks(rows, len(rows)):
        block = rows[:, columns].to(torch.float64, copy=True).sub_(first)
        total += block.sum(dim=1)
        squares += torch.linalg.vector_norm(block, dim=1) ** 2
    shift = total / rows.shape[1]
    deviations = (squares / rows.shape[1] - shift**2).clamp_(min=0).sqrt_()
    return deviations.to(rows.dtype), (first[:, 0] + shift).to(rows.dtype)


def require_finite(per_node: Real, round: int, what: str) -> None:
    """Stop the run at the first node whose figure is NaN or infinite."""
    broken = np.flatnonzero(~np.isfinite(per_node))
    if len(broken):
        others = f" (and {len(broken) - 1} more)" if len(broken) > 1 else ""
        raise SimulationError(
            f"In round {round}, the {what} of node {broken[0]}{others} is not finite. "
            "If training has diverged, lower `lr` or set `clip_norm`."
        )


def row_energy(signals: Tensor) -> Tensor:
    """Each row's sum of squared magnitudes. Squares can leave the range of single precision."""
    parts = (
        torch.view_as_real(signals.resolve_conj()).flatten(1) if signals.is_complex() else signals
    )
    return torch.linalg.vector_norm(parts, dim=1, dtype=torch.float64) ** 2
