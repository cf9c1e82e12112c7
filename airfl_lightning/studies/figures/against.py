"""One quantity of a study against another: round by round, along an option, or trial by trial."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from airfl_lightning.core.errors import InputError
from airfl_lightning.options.sections import PLUGINS
from airfl_lightning.studies.figures.canvas import Gallery
from airfl_lightning.studies.figures.charts import are_numbers, draw_chart
from airfl_lightning.studies.figures.numbers import describe, summarise
from airfl_lightning.studies.figures.pages import Lines, Page, whole_page
from airfl_lightning.studies.labels import SPENT, Names, axis_label, require_distinct
from airfl_lightning.studies.quantities import Quantity
from airfl_lightning.studies.tables import StudyTables

_SUMMARY = ("line", "mean", "median", "low", "high", "count")


@dataclass(frozen=True)
class Plotter:
    """Draws the chosen schemes into a gallery. A figure that would be empty is not drawn."""

    tables: StudyTables
    names: Names
    gallery: Gallery

    def follows_rounds(self, x: str) -> bool:
        """Whether a column is a run's progress, or there is nothing else for a line to follow."""
        rows = self.tables.curves[["scheme", "seed", x]].dropna()
        steps = rows.groupby(["scheme", "seed"])[x].diff().dropna()
        grows = (steps >= 0).all() and (steps > 0).any()
        return x in ("round", *SPENT) or grows or len(self.tables.results) == 1

    def over_rounds(self, name: str, page: Page, x: str, y: str) -> None:
        """A point for each round, at the median of x over the seeds."""
        lines, curves = page.lines(self.tables), self.tables.curves
        rows = lines.label(self._rows(curves, curves[x], curves[y]))
        if x in SPENT:  # Nothing is spent, or logged, before the first round.
            logs_it = rows.groupby("line")["x"].transform("count") > 0
            rows.loc[logs_it & (rows["round"] == 0), "x"] = 0
        rows = rows.dropna(subset=["x", "y"])
        numbers, height = _summarise(rows, ["line", "round"], y)
        column = _column(x if self.tables.trains or x != "round" else "draw")
        if column != "round" and not rows.empty:
            numbers[column] = rows.groupby(["line", "round"], sort=False)["x"].median().to_numpy()
            if (numbers.groupby("line")[column].diff() < 0).any():  # A line would zigzag.
                for style in lines.styles.values():
                    style["linestyle"] = "none"
        self._draw(name, page, lines, numbers, metric=y, x=column, y=height)

    def over_option(self, name: str, page: Page, option: str, y: Quantity) -> None:
        """A point for each value of a swept option, or for each variant."""
        # Schemes side by side keep the look that they have in the other figures.
        is_alone = not page.free and len(self.tables.study.variants) < 2
        apart = (option == "variant" and not page.is_crowded) or (option in PLUGINS and is_alone)
        lines, trains = page.lines(self.tables, option, apart), self.tables.trains
        of_draws = not trains and y.how is not None and not y.is_stated
        curves = self.tables.curves
        rows = curves if of_draws else y.per_trial(self.tables).rename("y").reset_index()
        places = {p.scheme: p.coordinates.get(option, p.variant) for p in page.points}
        every = self.tables.study.grid.get(option, list(self.tables.study.variants))
        values = [value for value in every if value in places.values()]
        if option == "variant":
            values = list(dict.fromkeys(places.values()))
        if not are_numbers(values):
            places = {scheme: self.names.tick(option, value) for scheme, value in places.items()}
            values = [self.names.tick(option, value) for value in values]
            require_distinct(values)
        rows = lines.label(self._rows(rows, None, rows[y.column if of_draws else "y"]))
        rows[option] = rows["scheme"].map(places)
        numbers, height = _summarise(rows, ["line", option], y.column)
        self._draw(
            *(name, page, lines, _in_order(numbers, option) if are_numbers(values) else numbers),
            of="draw" if of_draws else "seed",
            metric=y.column,
            x=option,
            y=height,
            y_label=axis_label(y.column) if of_draws else _label(y),
            values=values,
        )

    def over_trials(self, name: str, x: Quantity, y: Quantity, along: str | None) -> None:
        """A point for each scheme, at the median of x over the seeds, joined `along` an option."""
        if self.tables.curves[x.column].dtype.kind not in "if":
            raise InputError(f"--x {x.name} is neither swept nor a number. Try --x variant.")
        both = pd.concat({"x": x.per_trial(self.tables), "y": y.per_trial(self.tables)}, axis=1)
        both = both.reset_index()
        both = self._rows(both, both["x"], both["y"]).dropna(subset=["x", "y"])
        along = along or self._moves_most(both.groupby("scheme")["x"].median())
        page = whole_page(self.names, without=along)
        lines, column = page.lines(self.tables, along), _column(x.column)
        rows = lines.label(both)
        numbers, height = _summarise(rows, ["line", "scheme"], y.column)
        numbers[column] = numbers["scheme"].map(rows.groupby("scheme")["x"].median())
        self._draw(
            *(name, page, lines, _in_order(numbers, column)),
            metric=y.column,
            x=column,
            y=height,
            x_label=_label(x),
            y_label=_label(y),
            over_rounds=False,
        )

    def _moves_most(self, places: pd.Series) -> str | None:
        """The swept option that spreads the schemes furthest along x, if any does."""
        spread = {}
        for option in self.names.swept:
            lines = {
                p.scheme: repr((p.variant, p.coordinates | {option: None}))
                for p in self.names.points
            }
            by_line = places.groupby(places.index.map(lines))
            spread[option] = (by_line.max() - by_line.min()).sum()
        return max(spread, key=spread.__getitem__) if any(spread.values()) else None

    def _rows(self, table: pd.DataFrame, x: pd.Series | None, y: pd.Series) -> pd.DataFrame:
        """Under names of our own, since a user's column may have any."""
        rows = table.filter(["scheme", "round"]).assign(x=np.nan if x is None else x, y=y)
        infinite = np.isinf(rows[["x", "y"]].astype(float))
        if infinite.any(axis=None):
            self.gallery.remark("Infinite values are left out.")
        return rows[~infinite.any(axis=1)]

    def _draw(
        self,
        name: str,
        page: Page,
        lines: Lines,
        numbers: pd.DataFrame,
        of: str = "seed",
        **chart: Any,
    ) -> None:
        if numbers.empty:
            return
        if absent := [line for line in lines.styles if line not in set(numbers["line"])]:
            self.gallery.remark(f"{name} has no values for {'; '.join(absent)}.")
        note = page.note(describe(numbers, of))
        draw_chart(self.gallery, name, numbers, note=note, styles=lines.styles, **chart)


def _summarise(rows: pd.DataFrame, by: list[str], metric: str) -> tuple[pd.DataFrame, str]:
    heights = _column(metric) if metric not in by else "y"
    return summarise(rows[[*by, "y"]].rename(columns={"y": heights}), by, heights)


def _column(name: str) -> str:
    return f"logged.{name}" if name in _SUMMARY else name


def _in_order(numbers: pd.DataFrame, x: str) -> pd.DataFrame:
    lines = [line.sort_values(x) for _, line in numbers.groupby("line", sort=False)]
    return pd.concat(lines) if lines else numbers


def _label(quantity: Quantity) -> str:
    """As in `Final test loss` or `Median uplink SNR (dB)`."""
    text = axis_label(quantity.column)
    if quantity.how is None or (quantity.column in SPENT and quantity.how == "last"):
        return text
    if text != quantity.column and not text[1].isupper():
        text = text[0].lower() + text[1:]
    return f"{'Final' if quantity.how == 'last' else quantity.how.capitalize()} {text}"
