"""The program of the ranks that `--trainer.devices` starts."""

import sys

from airfl_lightning.core.errors import AirflError
from airfl_lightning.run.ranks import exit_with_parent, inherited_layout
from airfl_lightning.run.training import follow

if __name__ == "__main__":
    exit_with_parent()
    layout = inherited_layout()
    assert layout is not None
    try:
        follow(layout)
    except AirflError as error:
        sys.exit(str(error))
