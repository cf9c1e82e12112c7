"""One direction's coefficients, read from a user's file and checked."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airfl_lightning.core.errors import InputError
from airfl_lightning.wireless.channels.axes import Axis, arrange, infer_axes, parse_axes
from airfl_lightning.wireless.channels.formats.value import join_parts
from airfl_lightning.wireless.channels.units import (
    MAGNITUDES,
    from_magnitudes,
    refuse_apparent_decibels,
)
from airfl_lightning.wireless.channels.variables import Variable


class StoredLink:
    """An array, its optional imaginary part and the names of its axes.

    Attributes:
        array: The picked entries; or all of them, if the axes must be told from a run's sizes.
    """

    def __init__(
        self,
        source: Variable,
        imag_path: str | None,
        imag_variable: str | None,
        axes: str | None,
        units: str | None = None,
    ) -> None:
        self.source = source
        self._axes_option = f"`{source.prefix}axes`"
        self._axes = None if axes is None else parse_axes(self._axes_option, axes)
        self._units = units
        # A zero stands for a missing ray only among amplitudes.
        rays = [] if units in MAGNITUDES else self._axes or []
        summed = [place for place, axis in enumerate(rays) if axis.is_summed]
        self.array, own_axes = source.read_with_axes(summed)
        if own_axes is not None:
            if self._axes is None:
                axes, self._axes = own_axes, parse_axes(self._axes_option, own_axes)
            elif _contradicts(self._axes, own_axes):
                raise InputError(
                    f"{self._axes_option} {axes} contradicts the columns of {source}, "
                    f"which give the axes {own_axes}."
                )
        if imag_path is not None or imag_variable is not None:
            file = source.file if imag_path is None else Path(imag_path).expanduser()
            self.array = self._with_imaginary(
                Variable(file, imag_variable, f"{source.prefix}imag_"), summed
            )
        if units in MAGNITUDES:
            self.array = from_magnitudes(str(source), self.array, units)
        self._stored_shape = list(self.array.shape)
        if self._axes is not None:
            try:
                self.array = arrange(self.array, self._axes, units not in MAGNITUDES)
            except InputError as reason:
                raise self._refusal(f"{self._axes_option} {axes} does not fit", reason) from None

    def coefficients(self, num_nodes: int, num_antennas: int) -> NDArray[np.complex128]:
        """`[round, K, N]` or `[round, K, N, M]`, with sizes and entries checked."""
        array = self.array
        if self._axes is None:
            try:
                array = arrange(array, infer_axes(array, num_nodes, num_antennas))
            except InputError as reason:
                raise self._refusal(f"{self._axes_option} is needed for", reason) from None
        elif reason_for_size := size_mismatch(array, num_nodes, num_antennas):
            raise self._refusal(f"{self._axes_option} gives the wrong size for", reason_for_size)
        if self._units is None:
            refuse_apparent_decibels(str(self.source), array)
        if self._units in MAGNITUDES and num_antennas > 1:
            raise InputError(
                f"With `units` {self._units}, {self.source} has no phases, and a beam over "
                f"{num_antennas} antennas depends on them. Set `num_antennas` to 1, and pick "
                f"antenna[0] in {self._axes_option}."
            )
        check_entries(str(self.source), array)
        return array.astype(np.complex128, order="C", copy=False)

    def check_flat(self, rounds: int, num_subcarriers: int) -> None:
        """Refuse to copy it to several subcarriers, if it may be meant to tell them apart."""
        setting = f"`num_subcarriers` {num_subcarriers}"
        if self._axes is None and rounds == num_subcarriers:
            reason = f"with {setting}, its axis of that size could be rounds or subcarriers"
            raise self._refusal(f"{self._axes_option} is needed for", reason)
        for axis, size in zip(self._axes or (), self._stored_shape, strict=False):
            if axis.name in ("tap", "taps") and size > 1 and not (axis.pick or "").isdecimal():
                raise InputError(
                    f"{self._axes_option} sums the taps of {self.source}, which is flat, but with "
                    f"{setting} they should fade apart. Store their FFT as a subcarrier axis, or "
                    "name the axis path if you do want their sum."
                )

    def _with_imaginary(self, source: Variable, summed: list[int]) -> NDArray[np.complex128]:
        real, imaginary = self.array, source.read(summed)
        option = f"`{source.prefix}variable`"
        if (source.file, source.expression) == (self.source.file, self.source.expression):
            raise InputError(f"{option}: {source} cannot be both the real and the imaginary part.")
        if np.iscomplexobj(real) or np.iscomplexobj(imaginary):
            raise InputError(f"{option} joins two real arrays, but one of them is complex already.")
        if real.shape != imaginary.shape:
            raise InputError(
                f"{option}: {source} has shape {list(imaginary.shape)}, "
                f"but the real part has {list(real.shape)}."
            )
        return join_parts(real, imaginary)

    def _refusal(self, opening: str, reason: object) -> InputError:
        return InputError(
            f"{opening} {self.source}, of shape {self._stored_shape}: {reason}. "
            f"{self.source.file_contents()}"
        )


def _contradicts(axes: list[Axis], own_axes: str) -> bool:
    """Whether a list moves one of the axes that the file names. Renaming one is allowed."""
    own = own_axes.split(",")
    return any(name in own and own.index(name) != place for place, (name, _) in enumerate(axes))


def size_mismatch(link: NDArray[Any], num_nodes: int, num_antennas: int) -> str:
    """How `[round, node, antenna]` disagrees with the run, or nothing."""
    problems = []
    if link.shape[1] != num_nodes:
        problems.append(f"it has {link.shape[1]} nodes, but `num_nodes` is {num_nodes}")
    if link.shape[2] != num_antennas:
        problems.append(f"it has {link.shape[2]} antennas, but `num_antennas` is {num_antennas}")
    return ", and ".join(problems)


def check_entries(source: str, link: NDArray[Any]) -> None:
    """Name the first round and node of `[round, node, antenna]` that no design could serve.

    A fourth axis holds subcarriers.
    """
    faults = {"NaN or infinite": ~np.isfinite(link).all(axis=2), "all zero": ~link.any(axis=2)}
    for fault, found in faults.items():
        if found.any():
            index, node, *subcarrier = np.argwhere(found)[0]
            nodes = np.unique(found.nonzero()[1])
            others = f" {len(nodes)} nodes have this fault: {nodes[:20].tolist()}."
            where = f"on subcarrier {subcarrier[0]} " if subcarrier else ""
            raise InputError(
                f"{source}: the channel of node {node} (counted from 0) is {fault} {where}"
                f"in round {index + 1}.{others if len(nodes) > 1 else ''}"
            )
