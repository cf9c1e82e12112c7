"""Picking a numeric array out of a file by MATLAB's syntax, such as `data{1}.user{1:20}.h`."""

import itertools
import re
from collections.abc import Collection
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airfl_lightning.core.errors import InputError
from airfl_lightning.wireless.channels.formats import list_variables, open_variables
from airfl_lightning.wireless.channels.formats.value import Value, Variables, check_size

_STEP = re.compile(r"\.\w+|\{[^{}]*\}|\([^()]*\)")
_RANGE = re.compile(r"(\d{1,18})(?::(\d{1,18}))?")
_NAME_AND_STEPS = re.compile(rf"([^.{{(]+)((?:{_STEP.pattern})*)")


class _NoSuchArray(InputError):
    """The reason alone; `Variable.read` adds the option, the file and its contents."""


@dataclass(frozen=True)
class Variable:
    """An array in a file, as the options `{prefix}path` and `{prefix}variable` name it.

    `{i}` opens a cell, `(i)` picks from a struct array and `.name` takes a field. Subscripts count
    from 1. Each `:` or `a:b` among them stacks what it selects along a new leading axis.
    """

    file: Path
    expression: str | None
    prefix: str = ""
    path_option: str | None = None

    def __str__(self) -> str:
        return f"{self.expression} in {self.file}" if self.expression else str(self.file)

    def read(self, summed: Collection[int] = ()) -> NDArray[Any]:
        """The real or complex array, with its axes as NumPy or MATLAB shows them.

        Stacked arrays may differ in length along the axes `summed`, where zeros fill the gaps.
        """
        return self.read_with_axes(summed)[0]

    def read_with_axes(self, summed: Collection[int] = ()) -> tuple[NDArray[Any], str | None]:
        """The array, and the names of its axes if the file gives them."""
        with self._open() as variables:
            try:
                name, steps = self._split(variables)
                value = variables[name]()
                return _follow(value, name, steps, summed), value.axes
            except _NoSuchArray as reason:
                problem = f"{reason}. {list_variables(variables)}"
        raise InputError(f"`{self.prefix}variable` for {self.file}: {problem}")

    def file_contents(self) -> str:
        """A sentence that lists the file's variables, for an error message."""
        with self._open() as variables:
            return list_variables(variables)

    def _open(self) -> AbstractContextManager[Variables]:
        return open_variables(f"`{self.path_option or self.prefix + 'path'}`", self.file)

    def _split(self, variables: Variables) -> tuple[str, list[str]]:
        if self.expression is None:
            arrays = (name for name, read in variables.items() if not read().is_annotation)
            if len(names := list(itertools.islice(arrays, 2))) != 1:
                raise _NoSuchArray("name the variable to read")
            return names[0], []
        for name in (self.expression, self.expression.removeprefix("/")):
            if name in variables:
                return name, []
        match = _NAME_AND_STEPS.fullmatch(self.expression.replace(" ", ""))
        if not match:
            raise _NoSuchArray(f"{self.expression} is not of the form H, H{{2}} or s(1).field")
        if match[1] not in variables:
            raise _NoSuchArray(f"there is no variable {match[1]}")
        return match[1], _STEP.findall(match[2])


def _follow(value: Value, name: str, steps: list[str], summed: Collection[int]) -> NDArray[Any]:
    if not steps:
        if value.numbers is not None and 0 in value.shape:
            raise _NoSuchArray(f"{name} is empty: {value.describe(0)}")
        if value.numbers is None:
            advice = {
                "cell": f"; pick a cell as in {name}{{1}}, or stack them all with {name}{{:}}",
                "struct": f"; pick a field as in {name}.FIELD",
            }
            raise _NoSuchArray(
                f"{name} is {value.describe(0)}, not an array of numbers"
                f"{advice.get(value.kind, '')}"
            )
        return value.numbers()
    step, *rest = steps
    if value.child is None or value.kind != ("cell" if step[0] == "{" else "struct"):
        advice_on_axes = "; pick from its axes with `axes`" if value.numbers else ""
        raise _NoSuchArray(f"{name} is {value.describe(0)}, so it has no {step}{advice_on_axes}")
    new_axes: list[int] = []
    if step[0] == ".":
        if np.prod(value.shape) != 1:
            raise _NoSuchArray(f"{name} is {value.describe(0)}: write {name}(1) or {name}(:)")
        indices, field = [(0,) * len(value.shape)], step
    else:
        indices, new_axes = _subscripts(name, step, value.shape)
        name, field = name + step, ""
        if step[0] == "(":
            field = rest.pop(0) if rest else ""
    if value.kind == "struct" and (field[:1] != "." or field[1:] not in value.fields):
        raise _NoSuchArray(f"{name} needs one of the fields .{', .'.join(value.fields)}")
    arguments = [field[1:]] if field else []
    name, summed = name + field, [axis - len(new_axes) for axis in summed]
    arrays = [_follow(value.child(index, *arguments), name, rest, summed) for index in indices]
    if not new_axes:
        return arrays[0]
    stack = _stacked(name, arrays, summed)
    return stack.reshape(*new_axes, *stack.shape[1:])


def _stacked(name: str, arrays: list[NDArray[Any]], summed: Collection[int]) -> NDArray[Any]:
    # MATLAB drops trailing axes of length 1, such as that of a node's only path.
    ndim = max(array.ndim for array in arrays)
    shapes = [array.shape + (1,) * (ndim - array.ndim) for array in arrays]
    lengths = [set(along) for along in zip(*shapes, strict=True)]
    if any(len(along) > 1 and axis not in summed for axis, along in enumerate(lengths)):
        raise _NoSuchArray(
            f"{name} cannot be stacked, since its shapes differ: "
            f"{', '.join(str(list(shape)) for shape in sorted(set(shapes))[:5])}. "
            "Only an axis that `axes` sums, such as path, may differ"
        )
    whole, dtype = (len(arrays), *map(max, lengths)), np.result_type(*{a.dtype for a in arrays})
    check_size(whole, dtype.itemsize)
    stack = np.zeros(whole, dtype)
    for index, (array, shape) in enumerate(zip(arrays, shapes, strict=True)):
        stack[index, ...][tuple(map(slice, shape))] = array.reshape(shape)
    return stack


def _subscripts(
    name: str, step: str, shape: tuple[int, ...]
) -> tuple[list[tuple[int, ...]], list[int]]:
    """The indices that a step selects, and the lengths of its ranges."""
    subscripts = step[1:-1].split(",")
    linear = len(subscripts) == 1
    sizes = (int(np.prod(shape)),) if linear else shape
    problem = _NoSuchArray(
        f"{name}{step} does not fit the shape {list(shape)}; "
        "each subscript is i, a:b or :, counted from 1 as in MATLAB"
    )
    if len(subscripts) != len(sizes):
        raise problem
    ranges, new_axes = [], []
    for subscript, size in zip(subscripts, sizes, strict=True):
        match = _RANGE.fullmatch(f"1:{size}" if subscript == ":" else subscript)
        if not match or not 1 <= (first := int(match[1])) <= int(match[2] or first) <= size:
            raise problem
        ranges.append(range(first - 1, int(match[2] or first)))
        if match[2]:
            new_axes.append(len(ranges[-1]))
    if linear:
        return [tuple(map(int, np.unravel_index(i, shape, order="F"))) for i in ranges[0]], new_axes
    return list(itertools.product(*ranges)), new_axes
