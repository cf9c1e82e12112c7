"""Seeding the global generators for code that draws from them, and putting them back."""

import random
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import TYPE_CHECKING

import numpy as np
from numpy.random.mtrand import get_bit_generator, set_bit_generator

from airfl_lightning.core.randomness import Stream, integer_seeds

if TYPE_CHECKING:
    import torch


class _Nesting(threading.local):
    """How many `seeded_globals` are open, and a NumPy generator for each depth."""

    def __init__(self) -> None:
        self.depth = 0
        self.generators: list[np.random.MT19937] = []


_nesting = _Nesting()


@contextmanager
def seeded_globals(
    seed: int, *address: int, device: "torch.device | None" = None
) -> Iterator[None]:
    """Seed the generators of torch, NumPy and Python, as users' classes expect of a run."""
    # One seed each, since all three are the same Mersenne Twister.
    first, second, third = integer_seeds(seed, Stream.GLOBALS, address, range(3))
    outermost, python_state = _nesting.depth == 0, random.getstate()
    # Copying NumPy's state is slow. Only the caller's own stream needs it, for its spare normal.
    numpy_state = np.random.get_state() if outermost else None
    outer = get_bit_generator()
    if len(_nesting.generators) == _nesting.depth:
        _nesting.generators.append(np.random.MT19937())
    set_bit_generator(_nesting.generators[_nesting.depth])
    _nesting.depth += 1
    try:
        np.random.seed(first % 2**32)
        random.seed(second)
        with seeded_torch(third, device) if "torch" in sys.modules else nullcontext():
            yield
    finally:
        _nesting.depth -= 1
        set_bit_generator(outer)
        if numpy_state is not None:
            np.random.set_state(numpy_state)
        random.setstate(python_state)


@contextmanager
def seeded_torch(seed: int, device: "torch.device | None" = None) -> Iterator[None]:
    """Seed the global generators that layers draw from, and put them back afterwards."""
    import torch

    generators = [torch.default_generator]
    if device is not None and device.type == "cuda":
        torch.cuda.init()
        generators.append(torch.cuda.default_generators[device.index or 0])
    states = list(map(torch.Generator.get_state, generators))
    try:
        for generator in generators:
            generator.manual_seed(seed)
        yield
    finally:
        for generator, state in zip(generators, states, strict=True):
            generator.set_state(state)
