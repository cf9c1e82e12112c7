"""A figure that keeps the style of an IEEE column wherever it is later shown or saved."""

import io
from contextlib import AbstractContextManager
from typing import Any

from matplotlib import font_manager, style
from matplotlib.figure import Figure

# Matplotlib takes each character from the first font that has it. It ships the first two.
_FAMILIES = (
    *("STIXGeneral", "DejaVu Sans", "Noto Sans CJK JP", "Noto Sans CJK SC", "Droid Sans Fallback"),
    *("Arial Unicode MS", "Microsoft YaHei", "Malgun Gothic", "Nirmala UI"),
)
_STYLE = {
    "font.family": [name for name in _FAMILIES if name in font_manager.get_font_names()],
    # Type 42 is TrueType; IEEE's checker refuses matplotlib's default, Type 3.
    "pdf.fonttype": 42,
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


def styled() -> AbstractContextManager[Any]:
    """A context in which only our style holds."""
    return style.context(["default", _STYLE])


class StyledFigure(Figure):
    """Matplotlib reads some settings, such as the PDF's font type, only on drawing or saving."""

    def draw(self, renderer: Any) -> None:
        with styled():
            super().draw(renderer)

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        with styled():
            super().savefig(*args, **kwargs)

    def _repr_png_(self) -> bytes:
        """Jupyter shows it by this, even where pyplot was never imported."""
        self.savefig(image := io.BytesIO(), format="png", dpi=150)
        return image.getvalue()
