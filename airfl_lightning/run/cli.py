"""`airfl train`."""

from collections.abc import Sequence
from contextlib import suppress

from airfl_lightning.core.errors import InputError
from airfl_lightning.options import naming_files, parse_flags, resolve, to_yaml
from airfl_lightning.run.source_copy import code_to_resume
from airfl_lightning.run.stopping import Interrupted


def main(argv: Sequence[str]) -> int:
    """Train, and return the exit status: 128 plus the signal's number if one stopped the run."""
    layers = parse_flags(argv)
    wants_help, wants_config = (layers[-1].pop(name, False) for name in ("help", "print_config"))
    if wants_help:
        from airfl_lightning.options.help import help_text

        given = {name: value for layer in layers for name, value in layer.items()}
        with suppress(BrokenPipeError):  # As when `head` has read enough.
            print(help_text(given), end="")
        return 0
    trust_code = layers[-1].pop("trust_code", False)  # A flag only: no file can vouch for itself.
    for flag, value in (("print_config", wants_config), ("trust_code", trust_code)):
        if not isinstance(value, bool):
            raise InputError(f"--{flag} takes no value.")
    with code_to_resume(layers, trust_code), naming_files(layers):
        options = resolve(*layers)  # A mistake is refused before the wait for Lightning.
    if wants_config:
        print(to_yaml(options), end="")
        return 0
    from airfl_lightning.run.training import train

    try:
        train(*layers, trust_code=trust_code)
    except Interrupted as stop:
        return 128 + stop.signal
    return 0
