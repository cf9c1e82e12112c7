"""Low-rank factors add in the air, and return over a digital downlink."""

from dataclasses import replace
from typing import Any

from airfl_lightning.aggregation.codecs import Level, PowerIteration, TwoSidedSketch
from airfl_lightning.aggregation.downlinks.digital import DigitalBroadcast
from airfl_lightning.aggregation.scheme import Scheme
from airfl_lightning.aggregation.stages import Codec
from airfl_lightning.wireless import CarryOver, DesignProblem, Radio, Transceivers


class LowRank(Scheme):
    """The project's own compression: a two-sided sketch of each layer, in one exchange a round.

    Args:
        rank: The factors along a layer's long side.
        extra: How many more factors there are along its short side.
        share_power: Give each factor power by its size in the last few sums.
        memory: Add what the sketch left out to the node's next gradient.
        bits: Bits for each entry on the downlink.
        shortfall_cost: How much more a weak node's shortfall counts than noise of the same power.
        reports: Nodes report their scale in each round. If not, they keep to a common `level`,
            which saves most of the airtime on a weak link with `control_bits`.
    """

    def __init__(
        self,
        radio: Radio | None = None,
        *,
        rank: int = 1,
        extra: int = 2,
        share_power: bool = True,
        memory: bool = True,
        bits: int = 4,
        shortfall_cost: float = 3.0,
        reports: bool = True,
        **settings: Any,
    ) -> None:
        codec = TwoSidedSketch(rank, extra, share_power, memory)
        super().__init__(radio=radio, **_stages(codec, bits, shortfall_cost, reports), **settings)


class PowerSGD(Scheme):
    """Power iteration (arXiv 1905.13727) on LowRank's links, as in LASER (arXiv 2310.13033).

    Args:
        rank: The factors along each side of a layer.
        alternate: Make one exchange a round in place of two, as LASER's code does.
        share_power: Give each factor power by its size in the last few sums, after LASER.
        memory: Add what the factors left out to the node's next gradient.
        bits: Bits for each entry on the downlink.
        shortfall_cost: How much more a weak node's shortfall counts than noise of the same power.
        reports: Nodes report their scale in each round. If not, they keep to a common `level`,
            which saves most of the airtime on a weak link with `control_bits`.
    """

    def __init__(
        self,
        radio: Radio | None = None,
        *,
        rank: int = 1,
        alternate: bool = False,
        share_power: bool = True,
        memory: bool = True,
        bits: int = 4,
        shortfall_cost: float = 3.0,
        reports: bool = True,
        **settings: Any,
    ) -> None:
        codec = PowerIteration(rank, alternate, share_power, memory)
        super().__init__(radio=radio, **_stages(codec, bits, shortfall_cost, reports), **settings)


class WithoutDebts(CarryOver):
    """The next round has other bases, so sending more of it makes up for nothing.

    Nodes that drop out owe nothing either, so the others are reweighted, as in other designs.
    """

    def __init__(self, shortfall_cost: float) -> None:
        super().__init__(shortfall_cost, max_debt=0)

    def design(self, problem: DesignProblem) -> Transceivers:
        present = 1 - problem.weights @ ~problem.available if problem.available.any() else 1
        return super().design(replace(problem, weights=problem.weights / present))


def _stages(codec: Codec, bits: int, shortfall_cost: float, reports: bool) -> dict[str, Any]:
    return {
        "codecs": [codec] if reports else [codec, Level()],
        "design": WithoutDebts(shortfall_cost),
        "downlink": DigitalBroadcast(bits),
    }
