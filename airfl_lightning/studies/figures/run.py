"""The figures of one run."""

import pandas as pd

from airfl_lightning.run.folder import RunFolder
from airfl_lightning.studies.figures.canvas import Gallery
from airfl_lightning.studies.figures.charts import AIRTIME, PROGRESS, draw_chart
from airfl_lightning.studies.figures.nodes import draw_label_mix, draw_placement
from airfl_lightning.studies.folders import read_metrics
from airfl_lightning.studies.tables import SAMPLE

_LINES = {
    "mse": {
        "mse": "Mean over nodes",
        "mse_max": "Worst node",
        "mse_uplink": "Uplink share",
        "mse_downlink": "Downlink share",
        "mse_bias": "Bias share",
    },
    "accuracy": {"accuracy": "Mean over nodes"},
    "loss": {"loss": "Mean over nodes"},
}
# Rounding leaves an unbiased design this much bias, which would stretch the axis for nothing.
_NEGLIGIBLE_SHARE = 1e-6


def plot_run(folder: RunFolder, gallery: Gallery, trust_code: bool) -> None:
    """Draw a run, as far as it has come."""
    options, summary = folder.saved_options(), folder.read_summary()
    metrics = read_metrics(folder)
    gallery.is_sample = options.get("data.dataset") == SAMPLE
    gallery.look.require_fraction(*metrics.dropna(axis="columns", how="all").filter(_LINES))
    if (reached := metrics["round"].max()) < options["rounds"] and not summary.get("ended_by"):
        gallery.remarks.append(f"The run has reached round {reached} of {options['rounds']}.")
    axes = dict(PROGRESS)
    if "data.dataset" not in options:  # A trial of a study without training.
        metrics, axes = metrics.rename(columns={"round": "draw"}), {"draw": "draw"}
    elif AIRTIME not in metrics or not (metrics[AIRTIME] > 0).any():
        del axes["airtime"]
        gallery.remarks.append("No figures against airtime: the run logged none.")
    else:
        metrics.loc[metrics["round"] == 0, AIRTIME] = 0
    for word, x in axes.items():
        for metric in _LINES:
            if (numbers := _lines(metrics, metric, x)) is not None:
                note = "Band: worst to best node" if "low" in numbers else ""
                note *= gallery.look.bands
                name = f"{metric}_vs_{word}"
                draw_chart(gallery, name, numbers, metric=metric, x=x, y=metric, note=note)
    draw_placement(gallery, folder, trust_code)
    draw_label_mix(gallery, summary)


def _lines(metrics: pd.DataFrame, metric: str, x: str) -> pd.DataFrame | None:
    if metric not in metrics or metrics[metric].isna().all():
        return None
    tables = []
    for column, line in _LINES[metric].items():
        if column != metric and not (
            column in metrics and (metrics[column] > _NEGLIGIBLE_SHARE * metrics[metric]).any()
        ):
            continue
        if metric != "mse" and "cohort" in metrics:
            line = "Server's model"
        table = pd.DataFrame({"line": line, x: metrics[x], metric: metrics[column]})
        if {f"{column}_worst", f"{column}_best"} <= set(metrics):
            table = table.assign(low=metrics[f"{column}_worst"], high=metrics[f"{column}_best"])
        tables.append(table.dropna(subset=[x, metric]))
    return pd.concat(tables, ignore_index=True)
