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
from airfl_lightning.studies.labels import AIRTIME, SPENT, Names, axis_label, require_distinct
from airfl_lightning.studies.quantities import Quantity
from airfl_lightning.studies.tables import StudyTables
from airfl_lightning.studies.terms import budgets_in, unaffordable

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
        places = curves[x]
        if x in SPENT and AIRTIME in curves:  # Ideal links log no seconds or joules.
            places = places.mask(places.isna() & (curves[AIRTIME] == 0), 0)
        rows = lines.label(self._rows(curves, places, curves[y]))
        if x in SPENT:  # Nothing is spent, or logged, before the first round.
            logs_it = rows.groupby("line")["x"].transform("count") > 0
            rows.loc[logs_it & (rows["round"] == 0), "x"] = 0
        rows = rows.dropna(subset=["x", "y"])
        ending = ""
        if budgets_in(self.tables.study):
            ends = rows.groupby(["line", "seed"])["round"].max().groupby("line").nunique()
            ending = ". A line's last point pools its seeds' last rounds" * bool((ends > 1).any())
            rows = _with_common_end(rows)
        numbers, height = _summarise(rows, ["line", "round"], y)
        column = _column(x if self.tables.trains or x != "round" else "draw")
        if column != "round" and not rows.empty:
            numbers[column] = rows.groupby(["line", "round"], sort=False)["x"].median().to_numpy()
            if (numbers.groupby("line")[column].diff() < 0).any():  # A line would zigzag.
                for style in lines.styles.values():
                    style["linestyle"] = "none"
        self._draw(name, page, lines, numbers, ending=ending, metric=y, x=column, y=height)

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
        both = self._rows(both, both["x"], both["y"]).dropna(subset="y")
        if not x.column.endswith("_snr_db"):
            both = both.dropna(subset="x")
        along = along or self._moves_most(both.groupby("scheme")["x"].median())
        page = whole_page(self.names, without=along)
        lines, column = page.lines(self.tables, along), _column(x.column)
        rows = lines.label(both)
        numbers, height = _summarise(rows, ["line", "scheme"], y.column)
        numbers[column] = numbers["scheme"].map(rows.groupby("scheme")["x"].median())
        # A scheme without that link has no SNR, and is a level if nothing else moves it.
        by_line, placed = numbers.groupby("line"), numbers[column].notna()
        is_level = (by_line[column].transform("count") == 0) & (
            by_line[height].transform("nunique") == 1
        )
        numbers = numbers[placed | (is_level & ~numbers.duplicated("line") & placed.any())]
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
        rows = table.filter(["scheme", "seed", "round"]).assign(x=np.nan if x is None else x, y=y)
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
        ending: str = "",
        **chart: Any,
    ) -> None:
        if numbers.empty:
            return
        drawn, too_dear = set(numbers["line"]), unaffordable(self.tables)
        short = {line for scheme, line in lines.of_scheme.items() if scheme in too_dear}
        if absent := [line for line in lines.styles if line not in drawn | short]:
            self.gallery.remark(f"{name} has no values for {'; '.join(absent)}.")
        chart["undrawn"] = [
            f"{line} ({'at times ' * (line in drawn)}cannot afford one round)".strip()
            for line in lines.styles
            if line in short
        ]
        note = page.note(describe(numbers, of, self.gallery.look.bands)) + ending
        draw_chart(self.gallery, name, numbers, note=note, styles=lines.styles, **chart)


def _with_common_end(rows: pd.DataFrame) -> pd.DataFrame:
    """Let a line go as far as all its seeds, and end at one point made of each seed's last round.

    A mean over just the seeds whose budget lasts longer would be one over the luckier channels.
    """
    is_last = ~rows.duplicated(["line", "seed"], keep="last")
    ends = rows[is_last].groupby("line")["round"]
    first, middle = (rows["line"].map(ends.quantile(share, "lower")) for share in (0, 0.5))
    kept = is_last | (rows["round"] < first)
    return rows.assign(round=rows["round"].mask(is_last, middle))[kept]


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
