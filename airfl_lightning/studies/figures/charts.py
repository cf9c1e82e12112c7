"""One metric against the round, the airtime or an option, with the right scales and units."""

import textwrap
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from airfl_lightning.studies.figures.canvas import Gallery
from airfl_lightning.studies.figures.lines import draw_lines
from airfl_lightning.studies.figures.look import is_fraction
from airfl_lightning.studies.figures.numbers import is_error
from airfl_lightning.studies.labels import AIRTIME, SPENT, axis_label
from airfl_lightning.studies.study_keys import value_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The horizontal axes that follow a run, by the word that stands for each in a file's name.
PROGRESS = {"round": "round", "airtime": AIRTIME}
METRICS = {metric: axis_label(metric) for metric in ("mse", "accuracy", "loss")}
_DECIBELS = ("_db", "_dbw", "_dbm")
_MOST_TICKS = 9


def draw_chart(
    gallery: Gallery,
    name: str,
    numbers: pd.DataFrame,
    *,
    metric: str,
    x: str,
    y: str,
    note: str = "",
    y_label: str | None = None,
    values: Sequence[Any] | None = None,
    x_label: str | None = None,
    styles: Mapping[str, Mapping[str, Any]] | None = None,
    over_rounds: bool = True,
    undrawn: Sequence[str] = (),
) -> None:
    """Draw and save one figure.

    Args:
        gallery: Where it goes.
        name: Its files' stem.
        numbers: What `draw_lines` takes.
        metric: The logged column, which sets the vertical scale and label.
        x: The column along the horizontal axis, which sets its label.
        y: The column along the vertical axis.
        note: What the lines and bands stand for.
        y_label: Replaces the metric's label.
        values: If x is a swept option, its values. Unless all are numbers, x holds their texts.
        x_label: Replaces the label of x.
        styles: The look of each line, instead of one by its place.
        over_rounds: False if each point stands for whole trials.
        undrawn: Entries of the legend that have no line.
    """
    categories = None
    if values is not None and not are_numbers(values):
        categories = {value_text(value): place for place, value in enumerate(values)}
    log_x = values is not None and not categories and _is_geometric(x, values)
    if x in SPENT:
        totals = numbers[numbers[x] > 0].groupby("line")[x].max()
        log_x = totals.max() > 5 * totals.min()
    if values is None and x not in ("round", "draw") and not (x in SPENT and over_rounds):
        log_x = _is_wide(x, numbers[x])
    log_y = (is_error(metric) and numbers[y].min() >= 0) or _is_wide(metric, numbers[y])
    x_label, y_label = x_label or axis_label(x), y_label or axis_label(metric)
    look, shown = gallery.look, numbers.copy()
    whole = 100 if look.percent and is_fraction(metric) else 1
    if whole > 1:
        shown[list({y, "low", "high"} & set(shown))] *= whole
        y_label = _in_percent(y_label)
    if look.percent and is_fraction(x) and not categories:
        shown[x], x_label = 100 * shown[x], _in_percent(x_label)
        values = values and [100 * value for value in values]
    if not look.bands:
        shown = shown.drop(columns=["low", "high"], errors="ignore")
    with gallery.draw(name, numbers, note) as canvas:
        axes = canvas.axes
        draw_lines(
            canvas,
            axes,
            shown,
            x,
            y,
            log_x=log_x,
            log_y=log_y,
            x_is_cost=x in SPENT and over_rounds,
            categories=categories,
            styles=styles,
            cost=SPENT.get(x, ""),
        )
        for entry in undrawn:
            (canvas.entries[entry],) = axes.plot([], [], linestyle="none")
        axes.set_xlabel(x_label, parse_math=False)
        axes.set_ylabel(textwrap.fill(y_label, 38), parse_math=False)
        if categories:
            _tick_categories(axes, list(categories))
        elif values is not None and len(values) <= _MOST_TICKS and _are_apart(values, log_x):
            texts = [f"{value:g}".replace("-", "\N{MINUS SIGN}") for value in values]
            axes.set_xticks(values, texts)
            axes.set_xticks([], minor=True)
            axes.autoscale(axis="x")
        elif x not in ("round", "draw") and axes.get_xscale() == "linear":
            axes.ticklabel_format(axis="x", scilimits=(-3, 4), useMathText=True)
        elif x in ("round", "draw"):
            axes.locator_params("x", integer=True, steps=[1, 2, 5, 10])
            axes.margins(x=0.015)
        if axes.get_yscale() == "linear":
            axes.ticklabel_format(axis="y", scilimits=(-3, 4), useMathText=True)
        if metric in METRICS and axes.get_yscale() == "linear":
            # An interval from few seeds can reach beyond what the metric can be.
            bottom, top = axes.get_ylim()
            ceiling = 1.02 * whole if metric == "accuracy" else np.inf
            axes.set_ylim(max(bottom, -0.02 * min(top, ceiling)), min(top, ceiling))
        look.apply(axes, None if categories else shown[x], shown[y])


def _in_percent(label: str) -> str:
    return f"{label.removesuffix(' (fraction)')} (%)"


def are_numbers(values: Sequence[Any]) -> bool:
    """Whether an option's values have places on a number line."""
    return all(
        isinstance(value, Real) and not isinstance(value, bool) and np.isfinite(float(value))
        for value in values
    )


def _is_wide(column: str, values: pd.Series) -> bool:
    """Whether a quantity spans enough for a log axis. Decibels and fractions never do."""
    if column.endswith(_DECIBELS) or column.startswith("accuracy") or column == "round":
        return False
    return bool(0 < 30 * values.min() < values.max())


def _is_geometric(option: str, values: Sequence[float]) -> bool:
    """Whether the values lie more evenly on a log scale than on a linear one."""
    ordered = np.sort(values)
    if option.endswith(_DECIBELS) or ordered[0] <= 0 or ordered[-1] < 8 * ordered[0]:
        return False
    return _least_step(np.log(ordered)) > _least_step(ordered)


def _are_apart(values: Sequence[float], log: bool) -> bool:
    return _least_step(np.sort(np.log(values) if log else values)) > 0.08


def _least_step(ordered: np.ndarray) -> float:
    return float(np.diff(ordered).min() / np.ptp(ordered)) if len(ordered) > 1 else 1.0


def _tick_categories(axes: "Axes", texts: Sequence[str]) -> None:
    crowded = max(map(len, texts)) * len(texts) > 48
    slant: dict[str, Any] = {"rotation": 30, "ha": "right", "rotation_mode": "anchor"}
    wrapped = [textwrap.fill(text, 26) for text in texts]
    axes.set_xticks(range(len(texts)), wrapped, parse_math=False, **(slant if crowded else {}))
    if crowded:
        figure = axes.figure.figure
        figure.set_figheight(figure.get_figheight() + min(26, max(map(len, texts))) / 36)
    axes.set_xlim(-0.5, len(texts) - 0.5)
    axes.grid(False, axis="x")
