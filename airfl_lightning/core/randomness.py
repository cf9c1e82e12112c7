"""Random numbers addressed by (seed, stream, round, ...), with no global state.

Two schemes with one seed see the same channels and data, and resuming needs no generator state.
"""

from collections.abc import Iterable
from enum import IntEnum, unique
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray


@unique
class Stream(IntEnum):
    """What the numbers are for. Saved runs replay through these values: never renumber them."""

    PLACEMENT = 1
    UPLINK_FADING = 2
    DOWNLINK_FADING = 3
    CHANNEL_ESTIMATE = 4
    NODE_DROPOUT = 5
    SERVER_NOISE = 6
    NODE_NOISE = 7
    SOLVER = 8
    DESIGN = 9
    PARTITION = 10
    BATCHES = 11
    INITIAL_WEIGHTS = 12
    LAYERS = 13
    NODE_QUANTISER = 14
    SERVER_QUANTISER = 15
    SYNTHETIC_DATA = 16
    GLOBALS = 17
    STAGE = 18
    STAGE_NOISE = 19
    TEST_SPLIT = 20
    VALIDATION_SPLIT = 21
    SHADOWING = 22
    MULTIPATH = 23
    SYNCHRONISATION = 24
    THREE_GPP = 25
    SURFACE_FADING = 26
    SURFACE_PHASES = 27
    SUBCARRIER_ESTIMATE = 28
    PILOT_NOISE = 29
    AGEING = 30
    TEST_SAMPLES = 40
    COHORTS = 50
    COMPUTE_SPEEDS = 51
    NODE_HOLDOUT = 52
    EPOCHS = 55
    LOCAL_NOISE = 56
    AUGMENTATION = 57
    ATTACKERS = 80
    JAMMER = 81
    JAMMING = 82
    SLOTS = 83
    TRUSTED = 84


def _sequence(seed: int, stream: Stream, address: tuple[int, ...]) -> np.random.SeedSequence:
    return np.random.SeedSequence(seed, spawn_key=(int(stream), *map(int, address)))


def generator(seed: int, stream: Stream, *address: int) -> np.random.Generator:
    """The generator at an address such as (round,) or (round, node)."""
    return np.random.Generator(np.random.SFC64(_sequence(seed, stream, address)))


@lru_cache(2**15)  # A study's trials of one seed ask for the same addresses.
def integer_seed(seed: int, stream: Stream, *address: int) -> int:
    """A 63-bit seed for the same address, for libraries with generators of their own."""
    return int(_sequence(seed, stream, address).generate_state(1, np.uint64)[0]) >> 1


def integer_seeds(
    seed: int, stream: Stream, address: tuple[int, ...], last: Iterable[int]
) -> list[int]:
    """`integer_seed` for several addresses that differ only in their last number."""
    return [integer_seed(seed, stream, *address, number) for number in last]


def complex_normal(rng: np.random.Generator, *shape: int) -> NDArray[np.complex128]:
    """Circularly symmetric CN(0, 1) samples."""
    return rng.standard_normal((*shape, 2)).view(np.complex128)[..., 0] / np.sqrt(2)
