"""The paper's two figures."""

import pandas as pd

from airfl_lightning.studies.figures.canvas import Gallery
from airfl_lightning.studies.figures.charts import draw_chart
from airfl_lightning.studies.figures.numbers import describe, summarise

_LABELS = {"mse": "MSE, mean over nodes", "accuracy": "Accuracy, mean over nodes"}


def draw_paper_figures(gallery: Gallery, curves: pd.DataFrame) -> None:
    """Draw curves with the columns variant, seed, round, mse and accuracy."""
    curves = curves.rename(columns={"variant": "line"})
    for metric, label in _LABELS.items():
        numbers, y = summarise(curves, ["line", "round"], metric)
        if not numbers.empty:
            note = describe(numbers)
            draw_chart(
                gallery, metric, numbers, metric=metric, x="round", y=y, note=note, y_label=label
            )
    if curves.empty:
        return
    # A median over seeds smooths every curve; the hardening is a property of one run's.
    seed = curves["seed"].min()
    one = curves.loc[curves["seed"] == seed, ["line", "round", "mse"]].dropna()
    note, label = f"Seed {seed} alone", _LABELS["mse"]
    draw_chart(
        gallery, "mse_one_seed", one, metric="mse", x="round", y="mse", note=note, y_label=label
    )
