"""The argument parser of `airfl sweep` and `airfl plot`."""

import argparse
from typing import NoReturn

from airfl_lightning.core.errors import InputError


class CommandParser(argparse.ArgumentParser):
    """Reports bad arguments as one message, like any other bad input."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")
