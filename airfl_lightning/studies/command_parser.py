"""The argument parser that the commands on runs and studies share."""

import argparse
from typing import Any, NoReturn

from airfl_lightning.core.errors import InputError


class CommandParser(argparse.ArgumentParser):
    """Reports bad arguments as one message, like any other bad input."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")

    def add_choice_of_lines(self, called: str) -> None:
        """Add --lines and --rename, which choose and name the schemes that are shown."""
        self.add_argument(
            "--lines",
            nargs="+",
            action="extend",
            metavar="NAME",
            help=f"the {called} to show, in order: a variant, '10 dBW', num_antennas=4, or several "
            "of these with commas between (default: all)",
        )
        self.add_argument(
            "--rename",
            nargs=2,
            action="append",
            default=[],
            metavar=("OLD", "NEW"),
            help="new text for a variant, a value or a whole name; may be repeated",
        )
