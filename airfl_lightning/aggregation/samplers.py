"""Who takes part in a round."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from airfl_lightning.core.arrays import Real
from airfl_lightning.core.errors import InputError, check_count

Ids = NDArray[np.int64]


@dataclass(frozen=True)
class Population:
    """What the server knows when it chooses. Each array has a number for each of all nodes.

    Attributes:
        round: The round, from 1.
        shares: The nodes' shares of all training samples; they sum to one.
        ages: The rounds since each node last got the model, or since round 0.
        rng: This round's random numbers, which are the same for every scheme of a seed.
        state: Numbers, arrays and tensors that the sampler keeps from round to round.
        snr: Measures each node's uplink SNR at full power, from this round's channel estimates.
            `snr(relative=True)` gives it over the node's own mean.
        busy: The ids of nodes that are still computing, whose seats would stay empty.
    """

    round: int
    shares: Real
    ages: Ids
    rng: np.random.Generator
    snr: Callable[..., Real]
    state: dict[str, Any] = field(default_factory=dict)
    busy: tuple[int, ...] = ()

    def __len__(self) -> int:
        return len(self.shares)


class Sampler(ABC):
    """Chooses each round's cohort. A subclass needs only `choose`.

    Args:
        size: The nodes in a cohort.

    Example:
        >>> class Largest(Sampler):
        ...     def choose(self, population):
        ...         return np.argsort(-population.shares * population.ages)[: self.size]
        >>> shares, ages = np.array([0.5, 0.3, 0.2]), np.array([1, 1, 4])
        >>> Largest(size=2).choose(Population(5, shares, ages, None, None)).tolist()
        [2, 0]
    """

    #: Whether it calls `population.snr`, so that a scheme without one is refused at the start.
    uses_channels: ClassVar[bool] = False
    #: The nodes in a cohort, on average if that varies. None for all.
    size: int | None = None

    def __init__(self, size: int) -> None:
        check_count("size", size)
        self.size = size

    @abstractmethod
    def choose(self, population: Population) -> ArrayLike:
        """The ids of different nodes, in any order. There may be none."""

    def probabilities(self, population: Population) -> Real | None:
        """Each node's chance to be chosen in this round, which makes the weights unbiased.

        With None, a node's weight is its share of the cohort's samples.
        """
        return None


class Everyone(Sampler):
    """All nodes take part, and get the server's model anew in each round."""

    def __init__(self) -> None:
        pass

    def choose(self, population: Population) -> Ids:
        return np.arange(len(population))


class Uniform(Sampler):
    """Every set of `size` nodes is equally likely.

    Args:
        unbiased: Weight a node by its share of all samples over its chance to be chosen.
            Otherwise by its share of the cohort's samples, as in FedAvg.
    """

    size: int

    def __init__(self, size: int, unbiased: bool = True) -> None:
        super().__init__(size)
        self.unbiased = unbiased

    def choose(self, population: Population) -> Ids:
        return population.rng.choice(len(population), self.size, replace=False)

    def probabilities(self, population: Population) -> Real | None:
        return (
            np.broadcast_to(self.size / len(population), len(population)) if self.unbiased else None
        )


class Independent(Sampler):
    """Each node joins by its own coin, so cohorts differ in size.

    Args:
        size: The mean number of nodes in a cohort.
        by_size: Make a node's chance proportional to its number of samples.
    """

    size: int

    def __init__(self, size: int, by_size: bool = False) -> None:
        super().__init__(size)
        self.by_size = by_size

    def choose(self, population: Population) -> Ids:
        coins = population.rng.random(len(population))
        return np.flatnonzero(coins < self.probabilities(population))

    def probabilities(self, population: Population) -> Real:
        sizes = population.shares if self.by_size else np.ones(len(population))
        return proportional(sizes, self.size)


class BySize(Sampler):
    """A node's chance is proportional to its number of samples, or 1 if that would be more."""

    size: int

    def choose(self, population: Population) -> Ids:
        # Systematic sampling, since drawing one node after another would not keep the chances.
        order = population.rng.permutation(len(population))
        edges = np.cumsum(self.probabilities(population)[order])[:-1]
        return order[np.searchsorted(edges, population.rng.random() + np.arange(self.size))]

    def probabilities(self, population: Population) -> Real:
        return proportional(population.shares, self.size)


class RoundRobin(Sampler):
    """The nodes take turns in the order of their ids."""

    size: int

    def choose(self, population: Population) -> Ids:
        return ((population.round - 1) * self.size + np.arange(self.size)) % len(population)


class ByAge(Sampler):
    """The nodes that have waited longest. Ties are broken at random."""

    size: int

    def choose(self, population: Population) -> Ids:
        ages = population.ages + population.rng.random(len(population))
        return _best_idle(ages, population, self.size)


class ByChannel(Sampler):
    """The nodes with the best uplink SNR in this round.

    Args:
        relative: Rank each node's SNR over its own mean, so that far nodes get their turns.
    """

    uses_channels = True
    size: int

    def __init__(self, size: int, relative: bool = False) -> None:
        super().__init__(size)
        self.relative = relative

    def choose(self, population: Population) -> Ids:
        return _best_idle(population.snr(relative=self.relative), population, self.size)


def proportional(sizes: Real, count: int) -> Real:
    """Chances that sum to `count`, and are proportional to `sizes` where they are below 1.

    >>> proportional(np.array([1.0, 1, 2, 12]), 2).tolist()
    [0.25, 0.25, 0.5, 1.0]
    """
    chances: Real = sizes * (count / sizes.sum())
    while (chances > 1).any():
        certain = chances >= 1
        chances = np.where(certain, 1, sizes * (count - certain.sum()) / (sizes @ ~certain or 1))
    return chances


def draw_cohort(sampler: Sampler, population: Population) -> tuple[Ids, Real]:
    """The ids in ascending order, and their weights, whose sum is one only on average."""
    fault = f"In round {population.round}, `sampler` {type(sampler).__name__} must"
    chosen = np.asarray(sampler.choose(population))
    is_whole = chosen.ndim == 1 and (chosen.dtype.kind in "iu" or not len(chosen))
    ids = np.unique(chosen).astype(np.int64) if is_whole else np.array([-1])
    if len(ids) != chosen.size or not ((ids >= 0) & (ids < len(population))).all():
        raise InputError(
            f"{fault} choose different ids from 0 to {len(population) - 1}, not {chosen}."
        )
    shares, chances = population.shares[ids], sampler.probabilities(population)
    if chances is None:
        return ids, shares / (shares.sum() or 1)
    known = np.asarray(chances)[ids] if np.shape(chances) == (len(population),) else np.zeros(1)
    if not ((known > 0) & (known <= 1)).all():
        raise InputError(
            f"{fault} give {len(population)} probabilities, above 0 and at most 1 for its cohort."
        )
    if len(ids) > 1 and (sampler.size or 0) > 1 and abs(np.sum(chances) - 1) < 1e-6:
        raise InputError(
            f"{fault} give probabilities that sum to the mean size of a cohort, not to 1."
        )
    return ids, shares / known


def _best_idle(scores: Real, population: Population, count: int) -> Ids:
    scores = scores.copy()
    scores[list(population.busy)] = -np.inf
    return np.argpartition(scores, -count)[-count:]


SAMPLERS: dict[str, type[Sampler]] = {
    "uniform": Uniform,
    "independent": Independent,
    "round_robin": RoundRobin,
    "size": BySize,
    "channel": ByChannel,
    "age": ByAge,
    "all": Everyone,
}
