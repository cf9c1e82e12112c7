"""The global optimum, by branch and bound over the nodes' phases."""

from airfl_lightning.core.arrays import Complex
from airfl_lightning.core.errors import check_count, check_number
from airfl_lightning.wireless.beamforming.sca import SCA
from airfl_lightning.wireless.beamforming.solver import Solution, Solver, for_kernels

_MOST_BOXES = 50_000_000  # A box takes 56 bytes.


class Exact(Solver):
    """Branch and bound: proves its beam optimal, at a cost that grows fast with the antennas.

    Its argument cuts are credited to Lu and Liu, whose text was not checked.

    Args:
        tolerance_db: Stop when no beam can be better by more than this.
        max_boxes: The work limit. On reaching it, the best beam so far is returned with the
            bound proved so far, and the certified gap exceeds the tolerance.
    """

    def __init__(self, tolerance_db: float = 0.001, max_boxes: int = 1_000_000) -> None:
        check_number("tolerance_db", tolerance_db, at_least=1e-6, at_most=100)
        check_count("max_boxes", max_boxes)
        check_number("max_boxes", max_boxes, at_most=_MOST_BOXES)
        self.tolerance_db, self.max_boxes = tolerance_db, max_boxes

    def solve(self, channels: Complex) -> Solution:
        """The best beam, and the bound that the search proved."""
        from airfl_lightning.wireless.beamforming.kernels.branching import branch_and_bound
        from airfl_lightning.wireless.beamforming.kernels.certificate import certify

        channels = for_kernels(channels)
        vector = SCA().solve(channels)
        gain, bound = certify(channels, vector)
        # A hair inside the tolerance, so that rounding cannot report a gap outside it.
        ratio = 10 ** (0.999 * self.tolerance_db / 10)
        if bound > gain * ratio:
            bound = branch_and_bound(channels, vector, gain, ratio, int(self.max_boxes))
        return Solution(vector, bound)
