"""`metrics.csv`: one row a round, and nothing that depends on the clock."""

import csv
import io
from collections.abc import Iterable, Mapping
from pathlib import Path

from airfl_lightning.core.files import write_text

Row = dict[str, float]
_LEADING = ("round", "loss", "accuracy", "mse", "mse_max", "mse_measured", "gradient_mse")


class MetricsTable:
    """The rows so far. A figure that a round does not have is an empty cell."""

    def __init__(self, file: Path, text: str = "") -> None:
        """Start `file` again from `text`, which is empty or what `text()` once gave."""
        self._file = file
        self.rows = parse_metrics(text)
        self._columns = self._all_columns()
        write_text(file, self.text())

    def append(self, row: Row) -> None:
        """Add the next round."""
        self.rows.append(row)
        if row.keys() <= set(self._columns):
            with self._file.open("a", encoding="utf-8", newline="") as file:
                file.write(self._format([row], header=False))
        else:
            self.amend({})

    def amend(self, figures: Mapping[str, float]) -> None:
        """Add figures to the last round."""
        self.rows[-1] |= figures
        self._columns = self._all_columns()
        write_text(self._file, self.text())

    def text(self) -> str:
        """The whole table."""
        return self._format(self.rows, header=True)

    def _all_columns(self) -> list[str]:
        return [*_LEADING, *sorted({name for row in self.rows for name in row} - set(_LEADING))]

    def _format(self, rows: Iterable[Row], header: bool) -> str:
        text = io.StringIO()
        writer = csv.DictWriter(text, self._columns, lineterminator="\n")
        if header:
            writer.writeheader()
        writer.writerows(rows)
        return text.getvalue()


def parse_metrics(text: str) -> list[Row]:
    """The rows of a table, without their empty cells."""
    return [
        {name: int(cell) if name == "round" else float(cell) for name, cell in row.items() if cell}
        for row in csv.DictReader(io.StringIO(text))
    ]
