"""Side information in a given number of bits."""

from typing import Any

import numpy as np

_OCTAVES = 64


def rounded(numbers: Any, bits: int | None, round_up: bool = False) -> Any:
    """Numbers as they arrive in `bits` for each real one. Without `bits`, they are exact.

    A real number is a sign and the nearest of evenly spaced logarithms, from 2^-64 to 2^64, or
    zero. A complex one is such a magnitude and a phase. Its magnitude is rounded down, since
    factors and beams stand at a power limit. Integers, such as positions, arrive exactly.

    Args:
        numbers: A number or an array.
        bits: For each real number. With 16, neighbouring values are 0.3% apart.
        round_up: Round magnitudes up, as a scale that must not be too small needs.

    Example:
        >>> rounded(np.array([-3.3, 0, 100]), bits=8).round(2).tolist()
        [-4.09, 0.0, 138.25]
    """
    if bits is None or _is_whole(given := np.asarray(numbers)):
        return numbers
    is_complex, size = np.iscomplexobj(given), np.abs(given).astype(np.float64)
    highest = 2 ** (bits - 2) - 1
    step = _OCTAVES / highest
    choose = np.ceil if round_up else np.floor if is_complex else np.rint
    level = choose(np.log2(size, out=np.zeros(size.shape), where=size > 0) / step)
    size = (
        np.exp2(step * np.clip(level, -highest, highest))
        * (size > 0)
        * (round_up | (level >= -highest))
    )
    if not is_complex:
        return (np.sign(given) * size)[()]
    turn = 2 * np.pi / 2**bits
    return (size * np.exp(1j * turn * np.rint(np.angle(given) / turn)))[()]


def bits_of(numbers: Any, bits: int) -> int:
    """What it takes to send these. Integers that do not fit in `bits` take what they need."""
    given = np.asarray(numbers)
    if _is_whole(given):
        bits = max(bits, 1 + int(np.abs(given).max(initial=0)).bit_length())
    return given.size * bits * (2 if np.iscomplexobj(given) else 1)


def _is_whole(numbers: Any) -> bool:
    return numbers.dtype.kind in "iub"
