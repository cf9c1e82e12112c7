"""Turning magnitudes in decibels, or powers, into amplitude coefficients."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from airfl_lightning.core.errors import InputError

UNITS = ("amplitude", "power", "db", "loss_db")
#: Those that leave out the phase.
MAGNITUDES = UNITS[1:]
_IMPLAUSIBLE_GAIN_DB = 20
_GIVE_UNITS = (
    "Give `units` db if they are gains in dB, loss_db if they are losses in dB, or amplitude to "
    "use them as they are."
)


def from_magnitudes(source: str, array: NDArray[Any], units: str) -> NDArray[np.complex128]:
    """Coefficients with a phase of zero, from real entries in one of `MAGNITUDES`."""
    if np.iscomplexobj(array):
        raise InputError(f"`units` {units} is for real magnitudes, but {source} is complex.")
    values = array.astype(np.float64)
    if units == "power":
        if (values < 0).any():
            raise InputError(
                f"`units` power: {source} has negative entries. If they are decibels, use db."
            )
        return np.sqrt(values).astype(np.complex128)
    gains_db = values if units == "db" else -values
    if (gains_db > _IMPLAUSIBLE_GAIN_DB).all():
        raise InputError(
            f"With `units` {units}, every link of {source} would amplify by over "
            f"{_IMPLAUSIBLE_GAIN_DB} dB. Did you mean {'loss_db' if units == 'db' else 'db'}?"
        )
    with np.errstate(over="ignore"):  # The caller names the node that is infinite.
        return (10 ** (gains_db / 20)).astype(np.complex128)


def refuse_apparent_decibels(source: str, array: NDArray[Any], advice: str = _GIVE_UNITS) -> None:
    """Stop on real entries that are too large, and too far to one side of 0, to be amplitudes."""
    if np.iscomplexobj(array) or not (values := array[np.isfinite(array)].astype(float)).size:
        return
    with np.errstate(over="ignore"):
        mean, size = values.mean(), np.sqrt(np.mean(values**2))
    if size > 3 and abs(mean) > size / 5 and (mean < -1 or 10 < mean < 400):
        raise InputError(
            f"The entries of {source} look like decibels: they are real, from {values.min():.4g} "
            f"to {values.max():.4g}. {advice}"
        )
