"""Lines with bands that differ in dash and marker as well as colour, so that they survive grey."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from airfl_lightning.studies.figures.canvas import Canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Five dashes and seven markers: no pair of them repeats within 35 lines.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#882255", "#000000", "#c08a00", "#56a4d9", "#777777")
_MARKERS = ("o", "s", "^", "D", "v", "X", "P")
_DASHES = ("-", (0, (4, 1.5)), (0, (5, 1.2, 1, 1.2)), (0, (1, 1.2)), (0, (8, 2)))
_FILLS = ("none", "full", "left", "bottom")
_MARKERS_A_LINE = 6


def line_style(index: int, within: int | None = None) -> dict[str, Any]:
    """The look of the line with this number; those `within` it differ in dash and marker fill."""
    style = {
        "color": _COLOURS[index % len(_COLOURS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "linestyle": _DASHES[(index + (within or 0)) % len(_DASHES)],
    }
    fill = _FILLS[(within or 0) % len(_FILLS)]
    if fill == "none":
        return style | {"markerfacecolor": "white"}
    return style | {"fillstyle": fill, "markerfacecoloralt": "white"}


def draw_lines(
    canvas: Canvas,
    axes: "Axes",
    numbers: pd.DataFrame,
    x: str,
    y: str,
    *,
    log_x: bool = False,
    log_y: bool = False,
    x_is_cost: bool = False,
    categories: Mapping[Any, int] | None = None,
    styles: Mapping[str, Mapping[str, Any]] | None = None,
    cost: str = "airtime",
) -> None:
    """Draw column y against x for each `line`, with a band from `low` to `high` if there is one.

    A log axis has no zero. A line whose y is always zero is named in the legend instead, and other
    zeros leave gaps, which the legend mentions. If every line is zero, the axis is linear.
    A line without an x is a level.

    Args:
        canvas: Gets the legend's entries.
        axes: The panel.
        numbers: One row a point, in the order of drawing.
        x: The column along the horizontal axis.
        y: The column along the vertical axis.
        log_x: Whether x is on a log scale.
        log_y: Whether y is on a log scale.
        x_is_cost: Whether a line whose x is always zero becomes a level at its last y.
        categories: If x is not a number, each value's place. Points then stand alone, with bars.
        styles: The look of each line, instead of one by its place.
        cost: What x is, if it is a cost.
    """
    log_x, log_y = log_x and (numbers[x] > 0).any(), log_y and (numbers[y] > 0).any()
    axes.set(xscale="log" if log_x else "linear", yscale="log" if log_y else "linear")
    axes.grid()
    numbers = numbers.reset_index(drop=True)
    lines, beside = numbers.groupby("line", sort=False), numbers.groupby(x, sort=False)["line"]
    shifts = 0.6 * ((beside.cumcount() + 0.5) / beside.transform("size") - 0.5)
    for index, (line, rows) in enumerate(lines):
        label, style = str(line), dict(styles[line] if styles else line_style(index))
        rows = rows.dropna(subset=y)
        band = rows.reindex(columns=["low", "high"]).to_numpy(float).T
        heights = rows[y].to_numpy(float)
        places = (rows[x] if categories is None else rows[x].map(categories)).to_numpy(float)
        if not len(rows):
            continue
        if log_y and not (heights > 0).any():
            (canvas.entries[f"{label} (zero, not drawn)".strip()],) = axes.plot(
                [], [], linestyle="none"
            )
            continue
        if (is_free := x_is_cost and not (places > 0).any()) or np.isnan(places).all():
            level = axes.axhline(heights[-1], color=style["color"], linestyle=style["linestyle"])
            canvas.entries[(label + f" (no {cost}: final value)" * is_free).strip()] = level
            continue
        if log_y and (heights <= 0).any():
            label = f"{label} (zeros not drawn)".strip()
            heights = np.where(heights > 0, heights, np.nan)
        if log_x:
            places = np.where(places > 0, places, np.nan)
        if categories is not None:
            places = places + shifts[rows.index].to_numpy()
            style["linestyle"] = "none"
        alone = style["linestyle"] == "none"
        if "low" in rows and (alone or len(rows) == 1):
            axes.vlines(places, *band, color=style["color"], linewidth=0.9)
        elif "low" in rows:
            axes.fill_between(places, *band, color=style["color"], alpha=0.15, linewidth=0)
        marked = None if alone else _marked(heights, index / len(lines))
        (canvas.entries[label],) = axes.plot(places, heights, markevery=marked, **style)
    if log_x:
        _label_decades(axes)


def _label_decades(axes: "Axes") -> None:
    """Label powers of ten only, and show two at least: labels in between would overlap."""
    first, last = np.log10(axes.get_xlim())
    if np.floor(last) - np.ceil(first) < 1:
        axes.set_xlim(10 ** np.floor(first), 10 ** np.ceil(last))
    axes.tick_params(axis="x", which="minor", labelbottom=False)


def _marked(heights: np.ndarray, phase: float) -> list[int]:
    """A few points, staggered between lines so that equal lines both show, and all lone points."""
    step = 1 if len(heights) <= 12 else len(heights) // _MARKERS_A_LINE
    shown = np.pad(np.isfinite(heights), 1)
    lone = np.flatnonzero(shown[1:-1] & ~shown[:-2] & ~shown[2:])
    return sorted({*range(int(phase * step), len(heights), step), *lone.tolist()})
