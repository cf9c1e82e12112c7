"""The page that every figure is drawn on: its size, its fonts, its legend and its three files."""

import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.files import atomic_write
from airfl_lightning.studies.figures.numbers import write_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: The widths of one column and of both in IEEE's two-column layout.
COLUMN_INCHES, PAGE_INCHES = 3.5, 7.16
SAMPLE_MARK = "Embedded MNIST sample, not full MNIST"
_STYLE = {
    # Type 42 is TrueType; IEEE's checker refuses matplotlib's default, Type 3.
    "pdf.fonttype": 42,
    "font.family": ["STIXGeneral", "DejaVu Sans"],
    "mathtext.fontset": "stix",
    "font.size": 9,
    "axes.titlesize": 9,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "legend.fontsize": 8,
    "legend.title_fontsize": 8,
    "legend.handlelength": 3.0,
    "legend.columnspacing": 1.2,
    "legend.labelspacing": 0.3,
    "legend.frameon": False,
    "lines.linewidth": 1.1,
    "lines.markersize": 4,
    "lines.markeredgewidth": 0.8,
    "axes.linewidth": 0.6,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "0.88",
    "grid.linewidth": 0.5,
}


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
        folder: Where the files go.
        is_sample: Whether to mark every figure as made from the embedded MNIST sample.
        names: The figures so far.
        remarks: What the user should know, such as why a figure is missing.
    """

    folder: Path
    is_sample: bool = False
    names: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)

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
        from matplotlib import style
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure

        with style.context(["default", _STYLE]):
            width = COLUMN_INCHES if panels == 1 else PAGE_INCHES
            figure = Figure((width, height_inches), layout="constrained")
            FigureCanvasAgg(figure)
            canvas = Canvas(figure, list(figure.subplots(1, panels, sharey=True, squeeze=False)[0]))
            yield canvas
            if self.is_sample:
                figure.suptitle(SAMPLE_MARK, fontsize=8, fontweight="bold", color="#a02000")
                figure.set_figheight(figure.get_figheight() + 0.17)
            named = {label: handle for label, handle in canvas.entries.items() if label}
            _add_legend(figure, list(named), list(named.values()), note)
            self._save(name, figure, numbers)

    def _save(self, name: str, figure: "Figure", numbers: pd.DataFrame) -> None:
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
        self.names.append(name)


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
