"""`airfl replay`."""

import argparse
import sys
from collections.abc import Sequence

from airfl_lightning.run.stopping import Interrupted
from airfl_lightning.studies.command_parser import CommandParser
from airfl_lightning.studies.replay import replay


def main(argv: Sequence[str]) -> int:
    """Replay a folder. The exit status is 0 only if its numbers match the recorded ones."""
    parser = _parser()
    if {"-h", "--help"} & set(argv):
        parser.print_help()
        return 0
    try:
        return 0 if replay(**vars(parser.parse_args(argv))) else 1
    except Interrupted as stop:
        print("Stopped before the numbers could be compared.", file=sys.stderr)
        return 128 + stop.signal


def _parser() -> argparse.ArgumentParser:
    parser = CommandParser(
        prog="airfl replay",
        description="Run a run or a study again from its folder's copy of the code, in a new "
        "folder, and say whether the numbers match.",
    )
    add = parser.add_argument
    add("source", metavar="FOLDER", help="the folder of a run or a study; it is only read")
    add("--trust_code", action="store_true", help="run its code; without this, list the files")
    add("--out", metavar="DIR", help="a new folder (default: runs/NAME-replay)")
    add(
        "--moved",
        nargs=2,
        action="append",
        default=[],
        metavar=("OLD", "NEW"),
        help="where a data or channel file, or a folder of them, is now; may be repeated",
    )
    add("--accelerator", choices=("cpu", "gpu"), help="in place of the recorded one")
    add("--workers", type=int, metavar="N", help="a study's trials at a time")
    return parser
