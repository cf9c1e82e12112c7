"""The page that every figure is drawn on: its size, its legend and its three files."""

import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.files import atomic_write
from airfl_lightning.studies.figures.look import Look
from airfl_lightning.studies.figures.numbers import write_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: The widths of one column and of both in IEEE's two-column layout.
COLUMN_INCHES, PAGE_INCHES = 3.5, 7.16
SAMPLE_MARK = "Embedded MNIST sample, not full MNIST"


@dataclass
class Canvas:
    """A figure being drawn, and the entries of its legend."""

    figure: "Figure"
    panels: list["Axes"]
    entries: dict[str, Any] = field(default_factory=dict)

    @property
    def axes(self) -> "Axes":
        """The first panel."""
        return self.panels[0]


@dataclass
class Gallery:
    """A folder of figures.

    Attributes:
        folder: Where the files go. With None, none are written.
        is_sample: Whether to mark every figure as made from the embedded MNIST sample.
        look: What the user has asked of the charts.
        remarks: What the user should know, such as why a figure is missing.
        figures: The figures so far, by name.
    """

    folder: Path | None
    is_sample: bool = False
    look: Look = field(default_factory=Look)
    remarks: list[str] = field(default_factory=list)
    figures: dict[str, "Figure"] = field(default_factory=dict)

    def remark(self, text: str) -> None:
        """Tell the user something, once."""
        if text not in self.remarks:
            self.remarks.append(text)

    @contextmanager
    def draw(
        self,
        name: str,
        numbers: pd.DataFrame,
        note: str = "",
        panels: int = 1,
        height_inches: float = 2.3,
    ) -> Iterator[Canvas]:
        """Give a canvas to draw on, then write NAME.pdf, NAME.png and `numbers` as NAME.csv.

        Args:
            name: The files' stem.
            numbers: What is drawn.
            note: What the lines and bands stand for; it heads the legend.
            panels: One fills a column, and more share a page's width and their y axis.
            height_inches: The height without the legend.
        """
        from matplotlib.backends.backend_agg import FigureCanvasAgg

        from airfl_lightning.studies.figures.style import StyledFigure, styled

        with styled():
            width = COLUMN_INCHES if panels == 1 else PAGE_INCHES
            figure = StyledFigure((width, height_inches), layout="constrained")
            FigureCanvasAgg(figure)
            axes = list(figure.subplots(1, panels, sharey=True, squeeze=False)[0])
            canvas = Canvas(figure, axes)
            yield canvas
            if self.is_sample:
                font: dict[str, Any] = {"family": "STIXGeneral", "size": 8, "weight": "bold"}
                figure.suptitle(SAMPLE_MARK, color="#a02000", **font)
                figure.set_figheight(figure.get_figheight() + 0.17)
            named = {label: handle for label, handle in canvas.entries.items() if label}
            _add_legend(figure, list(named), list(named.values()), note)
            self.figures[name] = figure
            self._save(name, figure, numbers)

    def _save(self, name: str, figure: "Figure", numbers: pd.DataFrame) -> None:
        if self.folder is None:
            return
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"Cannot make {self.folder}: {error.strerror}. Choose another --out."
            ) from error
        with atomic_write(self.folder / f"{name}.pdf") as file:
            figure.savefig(file, format="pdf", metadata={"CreationDate": None})
        with atomic_write(self.folder / f"{name}.png") as file:
            figure.savefig(file, format="png", dpi=300)
        marked = numbers.assign(is_sample=True) if self.is_sample else numbers
        write_table(self.folder / f"{name}.csv", marked)


def _add_legend(figure: "Figure", labels: Sequence[str], handles: Sequence[Any], note: str) -> None:
    """Put the legend under the axes in as many columns as fit, and make the figure taller by it."""
    letters = round(17 * figure.get_figwidth())
    if not labels:
        if note:
            figure.supxlabel(textwrap.fill(note, letters + 10), fontsize=8, parse_math=False)
            figure.set_figheight(figure.get_figheight() + 0.17)
        return
    for columns in range(min(len(labels), 5), 0, -1):
        # Labels are set afterwards: matplotlib would drop one that starts with an underscore.
        legend = figure.legend(
            handles,
            ["label"] * len(labels),
            loc="outside lower center",
            ncols=columns,
            title=textwrap.fill(note, letters + 10),
        )
        legend.get_title().set(parse_math=False, multialignment="center")
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set(text=textwrap.fill(label, letters - 8), parse_math=False)
        extent = legend.get_window_extent()
        if columns == 1 or extent.width <= 0.98 * figure.bbox.width:
            break
        legend.remove()
    figure.set_figheight(figure.get_figheight() + extent.height / figure.dpi)
