"""A figure that keeps the style of an IEEE column wherever it is later shown or saved."""

import io
from collections.abc import Collection
from contextlib import AbstractContextManager, suppress
from functools import cache
from typing import Any

from matplotlib import font_manager, style
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font

_FAMILIES = ["STIXGeneral", "DejaVu Sans"]
_STYLE = {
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


def styled(more_fonts: Collection[str] = ()) -> AbstractContextManager[Any]:
    """A context in which only our style holds."""
    return style.context(["default", _STYLE | {"font.family": [*_FAMILIES, *more_fonts]}])


class StyledFigure(Figure):
    """Matplotlib reads some settings, such as the PDF's font type, only on drawing or saving."""

    more_fonts: Collection[str] = ()

    def draw(self, renderer: Any) -> None:
        with styled(self.more_fonts):
            super().draw(renderer)

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        with styled(self.more_fonts):
            super().savefig(*args, **kwargs)

    def _repr_png_(self) -> bytes:
        """Jupyter shows it by this, even where pyplot was never imported."""
        self.savefig(image := io.BytesIO(), format="png", dpi=150)
        return image.getvalue()


def fonts_for(text: str) -> tuple[list[str], set[str]]:
    """The installed fonts that the text needs besides ours, and the characters that none has."""
    missing, families = {char for char in text if not char.isascii()}, []
    for family in _FAMILIES if missing else ():
        missing -= _characters(font_manager.findfont(family))
    # From the disk, since matplotlib's list misses a font that was installed after it was made.
    files = font_manager.findSystemFonts() if missing else []
    for file in sorted(files, key=lambda file: ("bold" in file.lower(), file)):
        if missing and (found := missing & _characters(file)):
            with suppress(OSError, RuntimeError):  # As for a font of bitmaps.
                font_manager.fontManager.addfont(file)
                families.append(font_manager.ttfFontProperty(FT2Font(file)).name)
                missing -= found
    return families, missing


@cache
def _characters(file: str) -> frozenset[str]:
    with suppress(OSError, RuntimeError):
        return frozenset(map(chr, FT2Font(file).get_charmap()))
    return frozenset()
