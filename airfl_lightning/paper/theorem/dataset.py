"""A `Quadratic` as the data set and the partition of an ordinary run."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch.utils.data import TensorDataset

from airfl_lightning.data import Partitioner
from airfl_lightning.paper.theorem.quadratic import Quadratic


def quadratic_data(**problem: Any) -> tuple[TensorDataset, TensorDataset]:
    """The samples in node order. They are the test set too, so a run's `loss` is the global F."""
    quadratic = Quadratic(**problem)
    arrays = quadratic.inputs, quadratic.targets
    samples = TensorDataset(*(torch.from_numpy(array).flatten(0, 1) for array in arrays))
    return samples, samples


class InOrder(Partitioner):
    """Cut the samples into equal parts as they stand."""

    def split(
        self, targets: NDArray, num_nodes: int, rng: np.random.Generator
    ) -> list[NDArray[np.int64]]:
        return np.array_split(np.arange(len(targets)), num_nodes)
