"""Seeding the global generators for code that draws from them, and putting them back."""

import random
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import TYPE_CHECKING

import numpy as np

from airfl_lightning.core.randomness import Stream, integer_seed

if TYPE_CHECKING:
    import torch


def is_built_in(thing: object) -> bool:
    """Whether an object's class is ours, or it is only the name of one."""
    return isinstance(thing, str) or type(thing).__module__.startswith("airfl_lightning.")


@contextmanager
def seeded_globals(
    seed: int, *address: int, device: "torch.device | None" = None
) -> Iterator[None]:
    """Seed the generators of torch, NumPy and Python, as users' classes expect of a run."""
    # One seed each, since all three are the same Mersenne Twister.
    first, second, third = (integer_seed(seed, Stream.GLOBALS, *address, i) for i in range(3))
    states = np.random.get_state(), random.getstate()
    try:
        np.random.seed(first % 2**32)
        random.seed(second)
        with seeded_torch(third, device) if "torch" in sys.modules else nullcontext():
            yield
    finally:
        np.random.set_state(states[0])
        random.setstate(states[1])


@contextmanager
def seeded_torch(seed: int, device: "torch.device | None" = None) -> Iterator[None]:
    """Seed the global generators that layers draw from, and put them back afterwards."""
    import torch

    gpus = [device.index or 0] if device is not None and device.type == "cuda" else []
    with torch.random.fork_rng(devices=gpus):
        torch.default_generator.manual_seed(seed)
        for gpu in gpus:
            torch.cuda.default_generators[gpu].manual_seed(seed)
        yield
