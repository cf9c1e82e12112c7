"""`airfl plot`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from airfl_lightning.core.errors import InputError
from airfl_lightning.studies.command_parser import CommandParser
from airfl_lightning.studies.folders import folder_of, is_run

if TYPE_CHECKING:
    from airfl_lightning.studies.figures.canvas import Gallery

FIGURES_FOLDER = "figures"


def main(argv: Sequence[str]) -> int:
    """Draw a run or a study, and list the figures."""
    parser = CommandParser(
        prog="airfl plot",
        description="Draw a run or a study: each figure as PDF and PNG, with its numbers as CSV. "
        "With --x or --y, draw that one figure.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("folder", metavar="DIR", help="the --out of airfl train or airfl sweep")
    add("--out", help=f"where the figures go (default: DIR/{FIGURES_FOLDER})")
    add("--x", metavar="NAME", help="a logged column, a swept option or variant (default: round)")
    add("--y", metavar="NAME", help="as in loss or mean:senders (default: accuracy, or else loss)")
    add("--along", metavar="NAME", help="what a line follows if x is logged: round, or an option")
    add(
        "--trust_code",
        action="store_true",
        help="run a user's channel class that DIR names, to draw the placement",
    )
    parser.add_choice_of_lines("lines")
    flags = vars(parser.parse_args(argv))
    folder, out = folder_of(flags.pop("folder")), flags.pop("out")
    flags["rename"] = dict(flags["rename"])
    gallery = draw(folder, folder / FIGURES_FOLDER if out is None else out, **flags)
    print(f"Wrote to {gallery.folder}, each as .pdf, .png and .csv:")
    print(*(f"  {name}" for name in gallery.names), *gallery.remarks, sep="\n")
    if gallery.is_sample:
        print("These come from the embedded MNIST sample, not full MNIST, and are marked so.")
    return 0


def draw(
    folder: Path,
    out: str | Path | None,
    x: str | None = None,
    y: str | None = None,
    along: str | None = None,
    lines: str | Sequence[str] | None = None,
    rename: Mapping[str, str] | None = None,
    trust_code: bool = False,
) -> "Gallery":
    """Do what the flags of these names ask for. With `out` None, no file is written."""
    from airfl_lightning.studies.figures.run import plot_run
    from airfl_lightning.studies.figures.study import plot_chosen, plot_study

    if out is not None and not str(out).strip():
        raise InputError("--out must name a folder, but is empty.")
    place = None if out is None else Path(out).expanduser()
    if is_run(folder) and (lines is not None or rename):
        raise InputError(
            f"--lines and --rename choose among a study's schemes, but {folder} is a run."
        )
    if x is not None or y is not None:
        if trust_code:
            raise InputError("--trust_code would have no effect: --x and --y draw no placement.")
        return plot_chosen(folder, place, x, y, along, lines, rename)
    if along is not None:
        raise InputError("--along needs --x.")
    if is_run(folder):
        return plot_run(folder, place, trust_code)
    return plot_study(folder, place, lines, rename, trust_code)
