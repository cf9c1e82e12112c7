"""The numbers behind a figure: summaries over seeds, and their CSV file."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from airfl_lightning.core.files import write_text
from airfl_lightning.studies.statistics import mean_interval
from airfl_lightning.studies.tables import spreadsheet_safe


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


def describe(numbers: pd.DataFrame, of: str = "seed") -> str:
    """What the lines and bands of `means` or `medians` stand for."""
    least, most = numbers["count"].min(), numbers["count"].max()
    if most == 1:
        return f"One {of}"
    count = f"{most:,}" if least == most else f"{least:,} to {most:,}"
    if "median" in numbers:
        return f"Median of {count} {of}s, with quartiles"
    return f"Mean of {count} {of}s, with 95% interval"


def write_table(file: Path, table: pd.DataFrame) -> None:
    """Write a CSV file in which text stays text for a spreadsheet."""

    safe = table.astype(object).apply(lambda column: column.map(spreadsheet_safe))
    write_text(file, safe.rename(columns=spreadsheet_safe).to_csv(index=False, lineterminator="\n"))
