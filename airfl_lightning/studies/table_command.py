"""`airfl table`."""

from collections.abc import Sequence

from airfl_lightning.studies.command_parser import CommandParser
from airfl_lightning.studies.comparison import FORMATS, compare, render
from airfl_lightning.studies.folders import folder_of, read_tables


def main(argv: Sequence[str]) -> int:
    """Print the table that compares a study's schemes."""
    parser = CommandParser(
        prog="airfl table",
        description="Print each scheme's mean with its 95% interval, its paired difference from "
        "the baseline with Holm's correction, and what it spends to reach a target.",
    )
    add = parser.add_argument
    add("folder", metavar="DIR", help="the --out of airfl sweep or airfl train")
    add("--format", choices=FORMATS, default=FORMATS[0], help="(default: %(default)s)")
    add(
        *("--metrics", "--metric"),
        nargs="+",
        action="extend",
        metavar="NAME",
        help="any logged columns, as in loss or mean:senders (default: accuracy, or else loss)",
    )
    add("--target", metavar="LEVEL", help="a level of the first metric, or as in 'loss<=0.5'")
    add("--baseline", metavar="NAME", help="a variant or OPTION=VALUE (default: the study's)")
    add("--across", metavar="OPTION", help="only the means, with a column for each swept value")
    parser.add_choice_of_lines("rows")
    flags = vars(parser.parse_args(argv))
    tables, format = read_tables(folder_of(flags.pop("folder"))), flags.pop("format")
    flags["rename"] = dict(flags["rename"])
    print(render(compare(tables, **flags), format), end="")
    return 0
