"""`airfl plot`."""

from collections.abc import Sequence
from dataclasses import fields

from airfl_lightning.studies.command_parser import CommandParser
from airfl_lightning.studies.folders import folder_of

FIGURES_FOLDER = "figures"


def main(argv: Sequence[str]) -> int:
    """Draw a run or a study, and list the figures."""
    parser = CommandParser(
        prog="airfl plot",
        description="Draw a run or a study: each figure as PDF and PNG, with its numbers as CSV. "
        "With --x or --y, draw that one figure.",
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
    for axis in "xy":
        add(f"--{axis}label", metavar="TEXT", help=f"the label of one figure's {axis} axis")
        about = "that axis's limits, either of which may be auto"
        add(f"--{axis}lim", nargs=2, type=limit, metavar=("LOW", "HIGH"), help=about)
    add("--percent", action="store_true", help="show accuracy, and other fractions, in percent")
    add("--no_bands", dest="bands", action="store_false", help="draw no bands or error bars")
    parser.add_choice_of_lines("lines")
    flags = vars(parser.parse_args(argv))
    from airfl_lightning.studies.figures.drawing import draw
    from airfl_lightning.studies.figures.look import Look

    flags["look"] = Look(**{field.name: flags.pop(field.name) for field in fields(Look)})
    folder, out = folder_of(flags.pop("folder")), flags.pop("out")
    flags["rename"] = dict(flags["rename"])
    gallery = draw(folder, folder / FIGURES_FOLDER if out is None else out, **flags)
    print(f"Wrote to {gallery.folder}, each as .pdf, .png and .csv:")
    print(*(f"  {name}" for name in gallery.figures), *gallery.remarks, sep="\n")
    if gallery.is_sample:
        print("These come from the embedded MNIST sample, not full MNIST, and are marked so.")
    return 0


def limit(text: str) -> float | None:
    """One end of an axis, as typed."""
    return None if text == "auto" else float(text)
