"""How long the nodes take to compute, and what it costs them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from airfl_lightning.core.arrays import Real
from airfl_lightning.core.errors import InputError, check_number
from airfl_lightning.core.randomness import Stream, generator
from airfl_lightning.learning.recipe import Recipe


@dataclass(frozen=True)
class Compute:
    """The nodes' processors. At f hertz, c cycles take c / f seconds and kappa c f^2 joules.

    Args:
        cycles_per_sample: The cycles for one sample in one local step. With it, `seconds` and
            `joules` include computing.
        hertz: The processors' speed: one value, or one for each node.
        spread: The standard deviation of the logarithm of a factor on each node's speed, which
            is drawn once.
        kappa: The processors' effective capacitance.
        deadline_s: How long the server waits for the nodes to compute. It needs a sampler.
        staleness: Without it, a node that misses the deadline is dropped. With it, the node goes
            on, and an update that is s rounds late has its weight times (1 + s)^-staleness.
    """

    cycles_per_sample: float | None = None
    hertz: float | list[float] = 1e9
    spread: float = 0.0
    kappa: float = 1e-28
    deadline_s: float | None = None
    staleness: float | None = None

    def __post_init__(self) -> None:
        if self.cycles_per_sample is None:
            raise InputError("The nodes' processors need `cycles_per_sample`.")
        check_number("cycles_per_sample", self.cycles_per_sample, above=0, at_most=1e30)
        for hertz in np.ravel(self.hertz).tolist():
            check_number("hertz", hertz, at_least=1, at_most=1e30)
        check_number("spread", self.spread, at_least=0, at_most=10)
        check_number("kappa", self.kappa, at_least=0, at_most=1)
        if self.deadline_s is not None:
            check_number("deadline_s", self.deadline_s, above=0, at_most=1e30)
        if self.staleness is not None:
            check_number("staleness", self.staleness, at_least=0, at_most=10)
            if self.deadline_s is None:
                raise InputError("`staleness` needs `deadline_s`, without which nobody is late.")

    def seconds_and_watts(self, samples: NDArray[np.int64], seed: int) -> tuple[Real, Real]:
        """How long each node takes for so many samples, and its power meanwhile."""
        assert self.cycles_per_sample is not None
        if np.shape(self.hertz) not in ((), samples.shape):
            raise InputError(
                f"`hertz` lists {np.size(self.hertz)} values for {len(samples)} nodes: "
                "give one number, or one for each node."
            )
        factors = generator(seed, Stream.COMPUTE_SPEEDS).lognormal(0, self.spread, len(samples))
        hertz = np.asarray(self.hertz) * factors
        return self.cycles_per_sample * samples / hertz, self.kappa * hertz**3


def samples_a_round(
    sizes: NDArray[np.int64], batch_size: int | None, recipe: Recipe
) -> NDArray[np.int64]:
    """The samples that each node puts through its network in one round."""
    if recipe.local_epochs:
        return recipe.local_epochs * sizes
    return recipe.local_steps * (sizes if batch_size is None else np.minimum(sizes, batch_size))
