"""Turning an array of any layout into `[round, node, antenna]`, by a list of its axes' names."""

import itertools
import re
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from airfl_lightning.core.errors import InputError
from airfl_lightning.wireless.channels.formats.value import join_parts

ORDER = ("round", "node", "antenna")
_ROLES = (*ORDER, "subcarrier", "complex")
#: Names of axes whose entries add up to the channel. Their plurals work too.
RAYS = ("path", "ray", "cluster", "tap")
_MOST_AXES = 32  # NumPy's own limit.


class Axis(NamedTuple):
    """One entry of an axis list: a name, and the text in its square brackets, if any."""

    name: str
    pick: str | None = None

    @property
    def is_summed(self) -> bool:
        """Whether it lists rays."""
        return self.name.removesuffix("s") in RAYS


def parse_axes(option: str, text: str) -> list[Axis]:
    """Read a list such as `antenna,node[0:20],cell[1],round`."""
    axes = []
    for entry in re.split(r",(?![^\[]*\])", text.replace(" ", "")):
        match = re.fullmatch(r"(\w+)(?:\[(\d+(?:,\d+)*|\d*:\d*(?::[1-9]\d*)?)\])?", entry)
        if not match or re.search(r"\d{19}", entry):
            raise InputError(
                f"{option} {text}: cannot read {entry!r}. Give names separated by commas, each "
                "with an optional pick that counts from 0: name[3], name[0:20] or name[1,5,9]."
            )
        axes.append(Axis(match[1], match[2]))
    names = [axis.name for axis in axes]
    if len(names) > _MOST_AXES:
        raise InputError(f"{option} names {len(names)} axes, but at most {_MOST_AXES} are read.")
    if "node" not in names:
        raise InputError(
            f"{option} {text} has no node axis. "
            f"The names with a meaning are {', '.join(_ROLES + RAYS)}."
        )
    for role in _ROLES:
        if names.count(role) > 1:
            raise InputError(f"{option} {text} names {role} twice.")
    return axes


def infer_axes(array: NDArray[Any], num_nodes: int, num_antennas: int) -> list[Axis]:
    """The one layout that the sizes allow. Raises `InputError` with the reason otherwise."""
    shape, parts = array.shape, []
    if not np.iscomplexobj(array) and shape[-1:] == (2,):
        if len(shape) < 4:
            raise InputError("its last axis may or may not be the real and imaginary parts")
        shape, parts = shape[:-1], [Axis("complex")]
    if len(shape) > len(ORDER):
        # With extra axes, the one left over may as well be cells or subcarriers as rounds.
        raise InputError(
            "it has more axes than node, antenna and round. Name them all: call an extra axis "
            f"subcarrier, pick one entry as in cell[0], or name it {RAYS[0]} to add up its rays"
        )
    layouts = {}
    for node, antenna in itertools.permutations(range(len(shape)), 2):
        if (shape[node], shape[antenna]) == (num_nodes, num_antennas):
            roles = {node: "node", antenna: "antenna"}
            names = [roles.get(i, "round" if size > 1 else "_") for i, size in enumerate(shape)]
            # Which of several axes of length 1 plays a role makes no difference.
            layouts[tuple(n for n, size in zip(names, shape, strict=True) if size > 1)] = names
    sizes = f"`num_nodes` {num_nodes} and `num_antennas` {num_antennas}"
    if not layouts:
        raise InputError(f"no order of node, antenna and round fits {sizes}")
    if len(layouts) > 1:
        choices = " or ".join(",".join(names) for names in layouts.values())
        raise InputError(f"with {sizes} it could be {choices}")
    return [*map(Axis, *layouts.values()), *parts]


def arrange(array: NDArray[Any], axes: list[Axis], has_phases: bool = True) -> NDArray[Any]:
    """The picked entries as `[round, node, antenna]`, with rays summed.

    Several subcarriers make a fourth axis. Raises `InputError` with the reason.
    """
    # MATLAB drops trailing axes of length 1, and adds one to a vector.
    if any(size != 1 for size in array.shape[len(axes) :]):
        raise InputError(f"it has {array.ndim} axes, but {len(axes)} are named")
    array = array.reshape((array.shape + (1,) * len(axes))[: len(axes)])
    for position, axis in enumerate(axes):
        name, pick = axis
        if pick is not None:
            array = array.take(_picked(name, pick, array.shape[position]), axis=position)
        if name in _ROLES or (size := array.shape[position]) == 1:
            continue
        if not axis.is_summed:
            raise InputError(
                f"{name} is not one of {', '.join(_ROLES)} and has {size} entries, so pick one, "
                f"as in {name}[0], or name it {RAYS[0]} if its entries are rays that add up"
            )
        if not has_phases:
            raise InputError(f"the {size} entries of {name} cannot be added without their phases")
        with np.errstate(invalid="ignore", over="ignore"):  # The caller names the node.
            array = array.sum(position, np.result_type(array, np.float64), keepdims=True)
    names = [axis.name for axis in axes]
    sizes = dict(zip(names, array.shape, strict=True))
    present = [names.index(role) for role in _ROLES if role in names]
    array = np.moveaxis(array, present, range(len(present)))
    array = array.reshape([sizes.get(role, 1) for role in _ROLES])
    if sizes.get("subcarrier", 1) == 1:
        array = array[..., 0, :]
    if "complex" not in names:
        return array[..., 0]
    if not has_phases:
        raise InputError("with these `units` its entries are magnitudes, with no complex axis")
    if np.iscomplexobj(array):
        raise InputError("its entries are complex already, so it has no complex axis")
    if sizes["complex"] != 2:
        raise InputError(f"the complex axis needs 2 entries, but has {sizes['complex']}")
    return join_parts(array[..., 0], array[..., 1])


def _picked(name: str, pick: str, size: int) -> list[int]:
    if ":" in pick:
        start, stop, step = [*pick.split(":"), ""][:3]
        indices: range | list[int] = range(int(start or 0), int(stop or size), int(step or 1))
    else:
        indices = [int(index) for index in pick.split(",")]
    if not indices or any(index >= size for index in indices):
        raise InputError(f"{name}[{pick}] does not fit an axis of {size} entries, counted from 0")
    return list(indices)
