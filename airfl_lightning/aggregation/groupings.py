"""The choices of `grouping`."""

import numpy as np
from numpy.typing import NDArray

from airfl_lightning.aggregation.stages import Grouping
from airfl_lightning.core.errors import InputError, check_count
from airfl_lightning.wireless.context import Context


class RandomGroups(Grouping):
    """New groups in every round, whose sizes differ by one at most.

    Args:
        groups: How many. A round with fewer nodes has a group for each.
    """

    def __init__(self, groups: int = 10) -> None:
        check_count("groups", groups)
        self.groups = groups

    def check_size(self, num_nodes: int) -> None:
        if self.groups > num_nodes:
            raise InputError(f"`groups` {self.groups} is more than a round's {num_nodes} nodes.")

    def assign(self, context: Context) -> NDArray[np.int64]:
        return context.rng.permutation(len(context.ids)) % self.groups


GROUPINGS: dict[str, type[Grouping]] = {"random": RandomGroups}
