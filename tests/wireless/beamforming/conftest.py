from pathlib import Path

import numpy as np
import pytest

from airfl_lightning.core.randomness import complex_normal

FAMILIES = ["paper_k20_n2", "paper_k20_n4", "paper_k20_n8", "paper_k100_n4", "rayleigh_k20_n4"]


@pytest.fixture(params=FAMILIES)
def solved(request):
    """Channels, mostly hard ones, with an interval that a separate branch and bound proved."""
    with np.load(Path(__file__).with_name("solved_cases.npz")) as cases:
        return tuple(cases[f"{request.param}_{part}"] for part in ("channels", "achieved", "bound"))


@pytest.fixture
def draw():
    """Seeded Rayleigh channels of a given shape."""
    rng = np.random.default_rng(0)
    return lambda *shape: complex_normal(rng, *shape)
