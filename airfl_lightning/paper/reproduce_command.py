"""`airfl reproduce`."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from airfl_lightning.core.errors import InputError, check_count
from airfl_lightning.options import parse_flags, resolve
from airfl_lightning.options.signatures import Argument

DEFAULT_SEEDS = 8
_HELP = f"""\
usage: airfl reproduce --out DIR [--seeds COUNT] [--workers COUNT] [--data.OPTION VALUE]...

Run the paper's experiment and a check of its Theorem 1, draw the figures, and test each claim.
The same command continues where it stopped, and more --seeds add to the trials that DIR has.

  --out DIR
      The folder for the trials, the figures and the table of claims.
  --seeds {DEFAULT_SEEDS}
      How many seeds, from 0. Each costs five runs on the data and three small ones for Theorem 1.
  --workers COUNT
      How many trials run at once; by default as in airfl sweep.
  --data.dataset, --data.dir, --data.download, ...
      Any --data option of airfl train --help. Theorem 1 has its own data, and takes none."""


def main(argv: Sequence[str]) -> int:
    """Print the tests of the claims. The status is 1 if a trial failed, whatever the verdicts."""
    if any(word.partition("=")[0] == "--config" for word in argv):
        raise _refusal("config")
    (flags,) = parse_flags(argv)
    if "help" in flags:
        print(_HELP)
        return 0
    out = flags.pop("out", None)
    seeds = Argument(int).convert("seeds", flags.pop("seeds", DEFAULT_SEEDS))
    workers = Argument(int | None).convert("workers", flags.pop("workers", None))
    for name in (name for name in flags if not name.startswith("data.")):
        raise _refusal(name)
    if not isinstance(out, str) or not out.strip():
        raise InputError("--out must name the folder for the results. See airfl reproduce --help.")
    check_count("--seeds", seeds)
    folder = Path(out).expanduser()

    from airfl_lightning.paper.reproduce import CLAIMS_TABLE, FIGURES, reproduce
    from airfl_lightning.run.stopping import Interrupted

    try:
        result = reproduce(folder, _typed(flags), seeds, workers)
    except Interrupted as stop:
        print("Stopped and saved. The same command continues.", file=sys.stderr)
        return 128 + stop.signal
    print(f"\n{result.report}\n\nFigures: {folder / FIGURES}\nClaims:  {folder / CLAIMS_TABLE}")
    for failure in result.failed_trials:
        print(f"error: {failure}", file=sys.stderr)
    return 1 if result.failed_trials else 0


def _typed(flags: dict[str, Any]) -> dict[str, Any]:
    """The given options as values that a study file can hold, instead of the text of flags."""
    if not flags:
        return {}
    options = resolve(flags, prefixes=("data", "data.partition"))
    # A flag may set one key of a dictionary, as --data.dataset_args.size does.
    names = (name if name in options else name.rpartition(".")[0] for name in flags)
    return {name: options[name] for name in names}


def _refusal(name: str) -> InputError:
    return InputError(
        f"airfl reproduce has no --{name}: it takes --out, --seeds, --workers and the --data.* "
        "options, and keeps the paper's other settings. Use airfl sweep to vary those."
    )
