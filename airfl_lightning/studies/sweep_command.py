"""`airfl sweep`."""

import argparse
import shlex
import sys
from collections.abc import Sequence

from airfl_lightning.core.errors import InputError
from airfl_lightning.run.stopping import Interrupted
from airfl_lightning.studies.backend import BACKENDS
from airfl_lightning.studies.checking import PointError
from airfl_lightning.studies.command_parser import CommandParser
from airfl_lightning.studies.study import Study
from airfl_lightning.studies.sweep import run_study
from airfl_lightning.studies.tables import DERIVED_FILES

_EXAMPLE = """\
A study file:
  base: {rounds: 50}                        # options of airfl train, by their flag names
  grid: {radio.num_antennas: [1, 2, 4]}     # every combination is run
  variants:                                 # optional; each runs on the whole grid
    paper: {}
    error-free: {aggregator: ErrorFree}
  tune: {model.lr: [0.01, 0.03, 0.1]}       # optional, also in a variant; each scheme picks one
  seeds: 5                                  # a count or a list
  baseline: error-free                      # optional; or as {radio.num_antennas: 1}
With `draws: 10000`, it gives the MSE over that many channel draws, without training."""


def main(argv: Sequence[str]) -> int:
    """Run a study. The exit status is 1 if a trial failed, and 128 plus a signal that stops it."""
    parser = _parser()
    if {"-h", "--help"} & set(argv):
        parser.print_help()
        return 0
    flags = vars(parser.parse_args(argv))
    file = flags.pop("study")
    try:
        result = run_study(Study.from_file(file), **flags)
    except PointError as error:
        raise InputError(f"Study {file}: {error}") from error
    except Interrupted as stop:
        print("Stopped. Run the same command again to continue.", file=sys.stderr)
        return 128 + stop.signal
    from airfl_lightning.studies.report import report

    files = [name for name in DERIVED_FILES if (result.folder / name).exists()]
    tables, out = result.tables, shlex.quote(flags["out"])
    print(f"\n{report(tables)}\n")
    print(f"Files:  {', '.join(files)} in {out}")
    print(f"Table:  airfl table {out} --format latex")
    print(f"Plot:   airfl plot {out}")
    if tables.trains:
        print(f"View:   tensorboard --logdir {out}")
    if result.failed:
        sys.stdout.flush()
        head = (
            f"\n{len(result.failed)} trial(s) failed. The same command tries them again, "
            "except for candidates that diverged."
        )
        print(head, *result.failed, sep="\n", file=sys.stderr)
    return 1 if result.failed else 0


def _parser() -> argparse.ArgumentParser:
    parser = CommandParser(
        prog="airfl sweep",
        description="Run every scheme of a study on the same seeds, and print their statistics.",
        epilog=_EXAMPLE,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("study", metavar="STUDY.yaml", help="the study file")
    add("--out", required=True, metavar="DIR", help="its folder; finished trials there are kept")
    add(
        "--accept_edits",
        action="store_true",
        help="keep trials although your own code was edited since, and record that",
    )
    add("--trust_code", action="store_true", help="continue with the copy of the code in --out")
    add("--workers", type=int, metavar="N", help="trials at a time (default: one a core)")
    add("--backend", choices=BACKENDS, default="local", help="where trials run (default: local)")
    add("--address", metavar="HOST:PORT", help="a Ray cluster to join (default: start Ray here)")
    add("--cpus_per_trial", type=int, metavar="N", help="threads of each trial (default: 1)")
    add(
        "--gpus_per_trial",
        type=float,
        default=0,
        metavar="SHARE",
        help="on Ray, each trial's share of a GPU, up to 1 (default: 1 if the study uses a GPU)",
    )
    return parser
