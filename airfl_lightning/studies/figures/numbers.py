"""The numbers behind a figure: summaries over seeds, and their CSV file."""

import re
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from airfl_lightning.core.files import write_text
from airfl_lightning.studies.statistics import mean_interval
from airfl_lightning.studies.tables import csv_text


def means(table: pd.DataFrame, by: Sequence[str], column: str) -> pd.DataFrame:
    """For each group: the `mean`, its 95% interval from `low` to `high`, and the `count`."""
    groups = table.dropna(subset=column).groupby(list(by), sort=False)[column]
    rows = [(*key, *mean_interval(values), len(values)) for key, values in groups]
    return pd.DataFrame(rows, columns=[*by, "mean", "low", "high", "count"])


def medians(table: pd.DataFrame, by: Sequence[str], column: str) -> pd.DataFrame:
    """For each group: the `median`, the quartiles `low` and `high`, the `mean` and the `count`."""
    groups = table.dropna(subset=column).groupby(list(by), sort=False)[column]
    return pd.DataFrame(
        {
            "median": groups.median(),
            "low": groups.quantile(0.25),
            "high": groups.quantile(0.75),
            "mean": groups.mean(),
            "count": groups.count(),
        }
    ).reset_index()


def is_error(column: str) -> bool:
    """Whether a column is one of the mean squared errors."""
    return re.fullmatch(r"(gradient_)?mse(_.+)?", column) is not None


def summarise(table: pd.DataFrame, by: Sequence[str], metric: str) -> tuple[pd.DataFrame, str]:
    """A metric over each group, and the column to draw: medians for the heavy-tailed errors."""
    if is_error(metric):
        return medians(table, by, metric), "median"
    return means(table, by, metric), "mean"


def describe(numbers: pd.DataFrame, of: str = "seed", bands: bool = True) -> str:
    """What the lines and bands of `means` or `medians` stand for."""
    least, most = numbers["count"].min(), numbers["count"].max()
    if most == 1:
        return f"One {of}"
    count = f"{most:,}" if least == most else f"{least:,} to {most:,}"
    if "median" in numbers:
        return f"Median of {count} {of}s" + ", with quartiles" * bands
    return f"Mean of {count} {of}s" + ", with 95% interval" * bands


def write_table(file: Path, table: pd.DataFrame) -> None:
    """Write a CSV file in which text stays text for a spreadsheet."""
    write_text(file, csv_text(table))
