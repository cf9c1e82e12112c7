"""Which of a table's columns play which part. Where that is in doubt, the option is asked for."""

import re

import numpy as np
from numpy.typing import NDArray

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.text import words
from airfl_lightning.data.layout import holds_whole_numbers
from airfl_lightning.data.names import tidy
from airfl_lightning.data.reading import Column, Reading, listed, some

_LABEL_NAMES = ("label", "labels", "target", "class", "outcome", "y")
_ID_NAMES = (["index"], ["idx"], ["row"], ["unnamed", "0"])
#: In fewer rows, a feature could count them by chance.
_FEWEST_ROWS = 8


class Columns:
    """The columns of each part, counted from 0.

    Attributes:
        index: An unnamed first column, where pandas and R write the rows' numbers.
        one_hot: Those of `features` that hold categories.
        is_label_guessed: Whether only its place speaks for the label.
    """

    def __init__(self, origin: str, names: list[str], reading: Reading) -> None:
        self.names, self._origin, self._reading = names, origin, reading
        self.user, ignored, features, label, self.one_hot, self.text = (
            [self._find(argument, column) for column in listed(getattr(reading, argument))]
            for argument in ("user", "ignore", "features", "label", "one_hot", "text")
        )
        inputs = features + [column for column in self.one_hot if column not in features]
        stated = self.user + ignored + inputs + label + self.text
        if repeated := [column for column in stated if stated.count(column) > 1]:
            raise InputError(f"{origin}: {self.title(repeated[:1])} is named twice.")
        self.index = [0] if any(names) and not names[0] and 0 not in stated else []
        free = [column for column in range(len(names)) if column not in stated + self.index]
        free = [] if self.text else free  # Beside a text, only the named columns count.
        self.label = label or self._default_label(free, inputs)
        is_named = any(names[column].casefold() in _LABEL_NAMES for column in self.label)
        self.is_label_guessed = not (label or features or is_named)
        self.features = inputs if features else sorted({*free, *inputs} - {*self.label})

    def title(self, columns: list[int]) -> str:
        """Words for some columns, by name where they have one."""
        names = [self.names[column] or column + 1 for column in columns]
        return f"column{'s' * (len(names) > 1)} {some(names, 4)}"

    def label_in_doubt(self, other: int) -> InputError:
        """The refusal for a table whose label could also be column `other`."""
        return InputError(
            f"{self._origin}: the label could be {self.title([other])} or "
            f"{self.title(self.label)}. Name it with `label`."
        )

    def refuse_ids(self, numbers: dict[int, NDArray], targets: NDArray) -> None:
        """Refuse a feature that numbers the rows, since it gives sorted labels away."""
        if self._reading.features is not None:
            return
        first = targets.reshape(len(targets), -1)[:, 0]
        is_grouped = np.count_nonzero(first[1:] != first[:-1]) == len(np.unique(first)) - 1
        for column, values in numbers.items():
            name = words(self.names[column])
            is_named = name[-1:] == ["id"] or name in _ID_NAMES
            is_meant = self._reading.input_kind == "ids"
            if (is_named and not is_meant) or _counts_rows(values, is_grouped):
                raise InputError(
                    f"{self._origin}: {self.title([column])} looks like an id or a count of the "
                    "rows, which can give the label away. Leave it out with `ignore`, or list it "
                    "among `features`."
                )

    def _default_label(self, free: list[int], inputs: list[int]) -> list[int]:
        """The column named label, or else the last one unless another looks more like it."""
        names = {column: self.names[column].casefold() for column in free}
        usual = [column for column in free if names[column] in _LABEL_NAMES]
        if "x" in map(str.casefold, self.names):  # Then y is a coordinate.
            usual = [column for column in usual if names[column] != "y" or column == free[-1]]
        if len(usual) == 1 and names[usual[0]] in ("label", "labels"):
            return usual
        if free and max(inputs, default=-1) > free[-1]:
            raise InputError(
                f"{self._origin}: {self.title([max(inputs)])}, which would be the label by "
                "default, is named as an input. Name the label's column with `label`."
            )
        self.label = free[-1:]
        if usual and usual != self.label:
            raise self.label_in_doubt(usual[0])
        stems = [re.sub(r"\d+", "", name) for name in names.values()]
        if len(free) > 2 and stems[0] != stems[-2] == stems[-1]:  # As digit, pixel0, pixel1.
            raise self.label_in_doubt(free[0])
        return self.label

    def _find(self, argument: str, column: Column) -> int:
        found = [i for i, name in enumerate(self.names) if name == str(column)]
        folded = tidy(str(column)).casefold()
        found = found or [i for i, name in enumerate(self.names) if tidy(name).casefold() == folded]
        if len(found) == 1:
            return found[0]
        if isinstance(column, int) and 0 < abs(column) <= len(self.names):
            return column - 1 if column > 0 else column + len(self.names)
        names = f" ({some(self.names, 12)})" if any(self.names) else ""
        raise InputError(
            f"`{argument}` {column!r} must name one of the columns{names}, or count from 1 to "
            f"{len(self.names)}."
        )


def _counts_rows(values: NDArray, are_labels_grouped: bool) -> bool:
    """From 0 or 1 in any order; or by any steps, if the rows are in the order of their labels."""
    start = values[:_FEWEST_ROWS]
    if len(set(start.tolist())) < _FEWEST_ROWS or not (start == np.trunc(start)).all():
        return False
    steps = np.diff(np.sort(values))
    if values.min() in (0, 1) and (steps == 1).all():
        return True
    return are_labels_grouped and holds_whole_numbers(values) and bool((np.diff(values) > 0).all())
