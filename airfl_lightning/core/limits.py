"""Sizes past which input is taken for a mistake, and refused before anything is built."""

from numbers import Real
from typing import NamedTuple

from airfl_lightning.core.errors import InputError


class Limit(NamedTuple):
    """The largest allowed amount, and what it counts."""

    most: int
    counts: str

    def check(self, name: str, amount: object) -> None:
        """Refuse an amount past the limit; what is no number is left to the caller's own check.

        `name` is an argument, such as "starts", or words that begin a sentence.
        """
        if isinstance(amount, Real) and amount > self.most:  # type: ignore[operator]
            named = f"`{name}`" if name.isidentifier() else name
            # Python refuses to print the longest whole numbers.
            shown = f"{amount:,}" if amount < 10**30 else "over 1e30"
            raise InputError(f"{named}: {shown} is past the limit of {self.most:,} {self.counts}.")


YAML_BYTES = Limit(2**20, "bytes of YAML")
YAML_DEPTH = Limit(50, "levels of nesting")
YAML_VALUES = Limit(100_000, "values, with aliases expanded")
TRIALS = Limit(100_000, "trials in a study")
SEEDS = Limit(10_000, "seeds in a study")
SEED = Limit(2**63 - 1, "for a study's seed")
DRAWS = Limit(10_000_000, "draws in a trial")
NODES = Limit(1_000_000, "edge nodes")
ANTENNAS = Limit(16_384, "antennas")
SUBCARRIERS = Limit(65_536, "subcarriers")
ELEMENTS = Limit(65_536, "elements of a surface")
CHANNEL_GAINS = Limit(2**24, "gains in a round (nodes times antennas)")
EXPORTED_GAINS = Limit(2**28, "exported gains (rounds times nodes times antennas)")
SOLVER_STARTS = Limit(100_000, "starts or samples of a solver")
BEAM_WORK = Limit(2**32, "operations in a step (antennas times the lesser of the two, squared)")
LIFTED_SIDE = Limit(48, "nodes or antennas, whichever are fewer")
NETWORK_DEPTH = Limit(1_000, "layers")
NETWORK_WIDTH = Limit(1_000_000, "units or channels in a layer")
LOCAL_STEPS = Limit(1_000_000, "local steps in a round")
ARRAY_BYTES = Limit(2**36, "bytes in an array")
RANKS = Limit(1_024, "ranks on a machine")
#: For powers and path gains. Beyond it, signals leave the range of single precision.
LEVEL_DB = 300


def check_channels(num_nodes: int, num_antennas: int, num_subcarriers: int = 1) -> None:
    """Refuse a round that is past the limits, before anything of its size is made."""
    NODES.check("num_nodes", num_nodes)
    ANTENNAS.check("num_antennas", num_antennas)
    name = "`num_nodes` times `num_antennas`" + " times `num_subcarriers`" * (num_subcarriers > 1)
    CHANNEL_GAINS.check(name, num_nodes * num_antennas * num_subcarriers)
