"""`airfl plot`."""

from collections.abc import Sequence
from pathlib import Path

from airfl_lightning.core.errors import InputError
from airfl_lightning.run.folder import RunFolder
from airfl_lightning.studies.command_parser import CommandParser
from airfl_lightning.studies.tables import STUDY_FILE

FIGURES_FOLDER = "figures"


def main(argv: Sequence[str]) -> int:
    """Draw a run or a study, and list the figures."""
    parser = CommandParser(
        prog="airfl plot",
        description="Draw a run or a study: each figure as PDF and PNG, with its numbers as CSV.",
        allow_abbrev=False,
    )
    parser.add_argument("folder", metavar="DIR", help="the --out of airfl train or airfl sweep")
    parser.add_argument("--out", help=f"where the figures go (default: DIR/{FIGURES_FOLDER})")
    arguments = parser.parse_args(argv)
    if arguments.out is not None and not arguments.out.strip():
        raise InputError("--out must name a folder, but is empty.")
    folder = Path(arguments.folder).expanduser()
    out = Path(arguments.out).expanduser() if arguments.out else folder / FIGURES_FOLDER
    if RunFolder(folder).config.is_file():
        from airfl_lightning.studies.figures.run import plot_run

        gallery = plot_run(folder, out)
    elif (folder / STUDY_FILE).is_file():
        from airfl_lightning.studies.figures.study import plot_study

        gallery = plot_study(folder, out)
    else:
        raise _nothing_to_draw(folder)
    print(f"Wrote to {out}, each as .pdf, .png and .csv:")
    print(*(f"  {name}" for name in gallery.names), *gallery.remarks, sep="\n")
    if gallery.is_sample:
        print("These come from the embedded MNIST sample, not full MNIST, and are marked so.")
    return 0


def _nothing_to_draw(folder: Path) -> InputError:
    if not folder.is_dir():
        return InputError(f"{folder} is not a folder. Give the --out of a run or a study.")
    inside = sorted([*folder.glob(f"*/{STUDY_FILE}"), *folder.glob("*/config.yaml")])
    hint = f" Did you mean {inside[0].parent}?" if inside else ""
    return InputError(f"{folder} holds neither a run's config.yaml nor a {STUDY_FILE}.{hint}")
