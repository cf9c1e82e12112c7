"""Which schemes share a figure, which share a line, and how each line is named and drawn."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd

from airfl_lightning.options import Options
from airfl_lightning.options.sections import PLUGINS
from airfl_lightning.studies.figures.lines import line_style
from airfl_lightning.studies.labels import Names, require_distinct
from airfl_lightning.studies.study import Point
from airfl_lightning.studies.study_keys import value_text
from airfl_lightning.studies.tables import StudyTables
from airfl_lightning.studies.trials import folder_names

_MOST_LINES = 8


@dataclass(frozen=True)
class Lines:
    """The name of each drawn scheme's line, and each line's look."""

    of_scheme: dict[str, str]
    styles: dict[str, dict[str, Any]]

    def label(self, table: pd.DataFrame) -> pd.DataFrame:
        """The rows of these schemes, in their order, each with the name of its `line`."""
        order = pd.DataFrame(list(self.of_scheme.items()), columns=["scheme", "line"], dtype=str)
        return order.merge(table.drop(columns="line", errors="ignore"), on="scheme")


@dataclass(frozen=True)
class Page:
    """The points that share a figure.

    Attributes:
        free: The options that tell its lines apart.
        heading: What tells it from its siblings, in words.
        suffix: The same for its files' names.
    """

    names: Names
    points: list[Point]
    free: list[str]
    heading: str = ""
    suffix: str = ""

    @property
    def is_crowded(self) -> bool:
        """Whether options make its schemes too many to name one by one."""
        return bool(self.free) and len(self.points) > _MOST_LINES

    def note(self, text: str) -> str:
        """The legend's title."""
        return f"{self.heading}. {text}" if self.heading else text

    def lines(self, tables: StudyTables, along: str | None = None, apart: bool = False) -> Lines:
        """A line for each point, or for the points that differ only in the option `along`.

        Points of a variant that share their trials, as error-free training does whatever the
        antennas, make one line. With `apart`, each value of `along` is a line of its own.
        """
        trials = tables.results.groupby("scheme")["trial"].agg(tuple)
        alike: dict[tuple[object, ...], list[Point]] = {}
        for point in (point for point in self.points if all(trials.get(point.scheme, [""]))):
            place = value_text(point.coordinates.get(along or ""))
            alike.setdefault((point.variant, place, trials[point.scheme]), []).append(point)
        of_scheme, styles, labels = {}, {}, {}
        for first, *others in alike.values():
            shared = {
                option: first.coordinates[option]
                for option in first.coordinates
                if option in self.free or (apart and option == along)
                if all(other.coordinates[option] == first.coordinates[option] for other in others)
            }
            variant = "" if along == "variant" and not apart else first.variant
            label = self.names.label(variant, shared) or ("any" if others and self.free else "")
            of_scheme[first.scheme] = labels[variant, repr(shared)] = label
            styles[label] = _style(self.names, variant, shared)
        require_distinct(labels.values())
        return Lines(of_scheme, styles)


def whole_page(names: Names, without: str | None = None) -> Page:
    """All chosen points in one figure, whose lines are not told apart by the option `without`."""
    return Page(names, names.points, [option for option in names.swept if option != without])


def pages(names: Names, options: list[str]) -> Iterator[Page]:
    """One figure, or one for each value of the first options if there are too many lines."""
    has_variants, fixed, free = len(names.study.variants) > 1, [], list(options)
    while len(free) > (not has_variants) and _count_lines(names, free) > _MOST_LINES:
        fixed.append(free.pop(0))
    groups: dict[str, list[Point]] = {}
    for point in names.points:
        name = names.study.name("", {o: point.coordinates[o] for o in fixed}) if fixed else ""
        groups.setdefault(name, []).append(point)
    for name, safe in folder_names(groups).items():
        heading = names.label("", {o: groups[name][0].coordinates[o] for o in fixed})
        yield Page(names, groups[name], free, heading, f"_at_{safe}" if name else "")


def _count_lines(names: Names, free: list[str]) -> int:
    return len({(p.variant, *(value_text(p.coordinates[o]) for o in free)) for p in names.points})


def _style(names: Names, variant: str, coordinates: Options) -> dict[str, Any]:
    """By places in the study, not in the figure, so that a scheme looks the same in all of them.

    The variant sets colour and marker; failing that a swept class, or else the last option.
    """
    study = names.study
    axes: dict[str, list[Any]] = {"variant": list(study.variants)} if study.variants else {}
    if len(study.variants) == 1:
        axes.clear()
    last_first = names.swept[::-1]
    axes |= {o: study.grid[o] for o in sorted(last_first, key=lambda o: o not in PLUGINS)}
    values = coordinates | ({"variant": variant} if variant else {})
    index, within, earlier = None, None, 0
    for axis, choices in axes.items():
        if axis in values:
            place = list(map(value_text, choices)).index(value_text(values[axis]))
            if index is None:
                index = earlier + place
            else:
                within = (within or 0) * len(choices) + place
        earlier += len(choices)
    return line_style(index or 0, within)
