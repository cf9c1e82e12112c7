"""The choices of `rule`. Distances are in double precision, since a spoilt sum can be huge.

They count all groups alike, whatever their numbers of samples.
"""

import math

import torch
from torch import Tensor

from airfl_lightning.aggregation.stages import Chain, Codec, Rule
from airfl_lightning.core.errors import InputError, check_number
from airfl_lightning.wireless.context import Context

_MOST_STEPS = 200


class Median(Rule):
    """Each entry's median over the groups."""

    def combine(self, sums: Tensor, context: Context) -> Tensor:
        return _trimmed_mean(sums, (len(sums) - 1) // 2)


class _Tolerating(Rule):
    """A rule that is told how many sums to distrust.

    Args:
        spoilt: The share of the groups that may hold an attacker. Their number is rounded down.
    """

    def __init__(self, spoilt: float = 0.3) -> None:
        check_number("spoilt", spoilt, at_least=0, below=0.5)
        self.spoilt = spoilt

    def _count(self, groups: int) -> int:
        return min(math.floor(self.spoilt * groups + 1e-9), (groups - 1) // 2)


class TrimmedMean(_Tolerating):
    """Each entry's mean, without as many of the largest and of the smallest as may be spoilt."""

    def combine(self, sums: Tensor, context: Context) -> Tensor:
        return _trimmed_mean(sums, self._count(len(sums)))


class Krum(_Tolerating):
    """The sum that is nearest to its G - f - 2 nearest, if f of G are spoilt (arXiv 1703.02757).

    Args:
        multi: Take the mean of the G - f best instead.
    """

    def __init__(self, spoilt: float = 0.3, multi: bool = False) -> None:
        super().__init__(spoilt)
        self.multi = multi

    def combine(self, sums: Tensor, context: Context) -> Tensor:
        points, clean = sums.double(), len(sums) - self._count(len(sums))
        # By products, a huge sum's rounding would swamp the small distances.
        distances = torch.cdist(points, points, compute_mode="donot_use_mm_for_euclid_dist")
        scores = distances.sort().values[:, 1 : max(clean - 1, 2)].square().sum(dim=1)
        return sums[scores.argsort(stable=True)[: clean if self.multi else 1]].mean(dim=0)


class GeometricMedian(Rule):
    """The point with the least summed distance from the groups' sums, by Weiszfeld's iteration."""

    def combine(self, sums: Tensor, context: Context) -> Tensor:
        points = sums.double()
        centre = _trimmed_mean(points, (len(points) - 1) // 2)
        typical = (points - centre).norm(dim=1).median()
        for _ in range(_MOST_STEPS if typical else 0):
            pulls = 1 / (points - centre).norm(dim=1).clamp(min=1e-4 * typical)
            before, centre = centre, pulls @ points / pulls.sum()
            if (centre - before).norm() < 1e-6 * typical:
                break
        return centre


class Trust(Rule):
    """Gives each sum the trusted gradient's length, and their cosine, if positive, as weight.

    After FLTrust (arXiv 2012.13995). It needs `data.trusted`, and logs `trusted_groups`.
    """

    uses = ("trusted",)

    def check(self, scheme: Chain) -> None:
        for codec in scheme.codecs:
            if type(codec).decode is not Codec.decode:
                raise InputError(
                    f"`rule` trust compares the sums with a gradient, but those of `codec` "
                    f"{type(codec).__name__} are not yet decoded."
                )

    def combine(self, sums: Tensor, context: Context) -> Tensor:
        trusted = context.trusted_gradient().double()
        directions = torch.nn.functional.normalize(sums.double(), dim=1, eps=1e-300)
        trust = (directions @ trusted).clamp(min=0)
        context.log("trusted_groups", trust.count_nonzero())
        return trust @ directions * (trusted.norm() / (trust.sum() or 1))


def _trimmed_mean(sums: Tensor, cut: int) -> Tensor:
    return sums.sort(dim=0).values[cut : len(sums) - cut].mean(dim=0)


RULES: dict[str, type[Rule]] = {
    "median": Median,
    "trimmed_mean": TrimmedMean,
    "geometric_median": GeometricMedian,
    "krum": Krum,
    "trust": Trust,
}
