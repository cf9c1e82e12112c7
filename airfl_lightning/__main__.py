"""The `airfl` command."""

import importlib
import sys
from collections.abc import Sequence

from airfl_lightning.core.errors import AirflError, InputError
from airfl_lightning.core.memory import reporting_memory
from airfl_lightning.core.version import __version__

# Each command's module is imported only when it is used.
_COMMANDS = {
    "train": ("airfl_lightning.run.cli", "train once, and write a run folder"),
    "sweep": ("airfl_lightning.studies.sweep_command", "run a study: many options, many seeds"),
    "replay": ("airfl_lightning.studies.replay_command", "repeat a run or study from its folder"),
    "table": ("airfl_lightning.studies.table_command", "compare a study's schemes, also in LaTeX"),
    "plot": ("airfl_lightning.studies.plot_command", "draw a run or a study"),
    "export": ("airfl_lightning.studies.export_command", "write a run's model for use elsewhere"),
    "reproduce": ("airfl_lightning.paper.reproduce_command", "test the paper's claims"),
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 2 for bad input, 1 for a run that failed."""
    command, *arguments = (sys.argv[1:] if argv is None else argv) or ["--help"]
    try:
        if command in ("-h", "--help"):
            print("usage: airfl COMMAND [OPTIONS]; each command has its own --help\n")
            print(*(f"  {name:<10} {about}" for name, (_, about) in _COMMANDS.items()), sep="\n")
            return 0
        if command == "--version":
            print(__version__)
            return 0
        if command not in _COMMANDS:
            raise InputError(f"Unknown command {command!r}: use one of {', '.join(_COMMANDS)}.")
        with reporting_memory():
            status: int = importlib.import_module(_COMMANDS[command][0]).main(arguments)
        return status
    except AirflError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130


if __name__ == "__main__":
    sys.exit(main())
