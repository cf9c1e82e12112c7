"""`airfl export`."""

from collections.abc import Sequence

from airfl_lightning.studies.command_parser import CommandParser


def main(argv: Sequence[str]) -> int:
    """Write a run's model, and say which it is."""
    parser = CommandParser(
        prog="airfl export",
        description="Write a run's trained model as a peft adapter, a transformers or timm model, "
        "or safetensors, with the inputs' scaling and the class names.",
    )
    add = parser.add_argument
    add("run_folder", metavar="RUN", help="the --out of airfl train, or a trial of a study")
    add("--out", metavar="DIR", required=True, help="a new or empty folder")
    add(
        "--node",
        type=lambda text: int(text) if text.isdecimal() else text,
        help="a node's number, or server (default: the server if it kept a model, or else 0)",
    )
    add("--trust_code", action="store_true", help="run the code that the folder names")
    add("--network", metavar="FILE.py:NAME", help="build the run's network with this code instead")
    flags = vars(parser.parse_args(argv))
    from airfl_lightning.run.exporting import export, in_words

    print(in_words(export(**flags), flags["out"]))
    return 0
