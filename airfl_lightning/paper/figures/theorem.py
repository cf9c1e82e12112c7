"""Theorem 1 and the corrected bound against the measured loss gap."""

from typing import Any

import pandas as pd

from airfl_lightning.paper.theorem.check import IDEAL, NOISY, RESYNC_EVERY, RESYNCED
from airfl_lightning.studies.figures.canvas import Gallery
from airfl_lightning.studies.figures.numbers import describe, means

_TITLES = {
    IDEAL: "Ideal downlink (the bounds coincide)",
    NOISY: "Noisy downlink",
    RESYNCED: f"Resynchronised every {RESYNC_EVERY} rounds",
}
_PREDICTIONS: dict[str, tuple[str, dict[str, Any]]] = {
    "expected_gap": ("Exact prediction", {"color": "black", "linewidth": 0.7}),
    "theorem1_bound": ("Theorem 1", {"color": "#d55e00", "dashes": (4, 2), "linewidth": 1.3}),
    "corrected_bound": ("Theorem 1 with the drift term", {"color": "#005a44", "dashes": (1, 1)}),
}
_MEASURED = "#8ec5ea"


def draw_theorem(gallery: Gallery, comparison: pd.DataFrame) -> None:
    """Draw the table of `theorem.check.compare`, with a panel for each scenario."""
    if comparison.empty:
        return
    by = ["scenario", "round"]
    measured = means(comparison, by, "gap")
    others = comparison.groupby(by)[[*_PREDICTIONS, "drift", "expected_drift"]].mean()
    numbers = measured.rename(columns={"mean": "gap"}).merge(others.reset_index(), on=by)
    with gallery.draw("theorem", numbers, describe(measured), panels=len(_TITLES)) as canvas:
        for axes, (scenario, title) in zip(canvas.panels, _TITLES.items(), strict=True):
            rows = numbers[numbers["scenario"] == scenario]
            rounds, low = rows["round"], rows["low"]
            axes.fill_between(rounds, low, rows["high"], color=_MEASURED, alpha=0.4, linewidth=0)
            (canvas.entries["Measured"],) = axes.plot(rounds, rows["gap"], c=_MEASURED, lw=2.6)
            for column, (label, style) in _PREDICTIONS.items():
                (canvas.entries[label],) = axes.plot(rounds, rows[column], **style)
            axes.set(title=title, xlabel="Training round", yscale="log")
            axes.margins(x=0.015)
            axes.grid()
        canvas.axes.set_ylabel("Loss gap, mean over nodes")
