"""What all aggregators that use the radio have in common."""

from airfl_lightning.aggregation.base import Aggregator
from airfl_lightning.core.errors import check_count
from airfl_lightning.wireless import ChannelModel, Radio, Rician, Solver
from airfl_lightning.wireless.context import no_link
from airfl_lightning.wireless.link import Link, check_link, draw_link


class RadioAggregator(Aggregator):
    """An aggregator on the run's channels. With one seed, all of them see the same fading."""

    def __init__(
        self,
        radio: Radio | None = None,
        channel: ChannelModel | None = None,
        solver: Solver | str = "sca",
        seed: int = 0,
    ) -> None:
        check_count("seed", seed, minimum=0)
        self.radio = radio or Radio()
        self.channel = channel or Rician()
        self.solver = solver
        self.seed = seed

    def link(self, num_nodes: int, round: int) -> Link:
        """The channels, estimates, available nodes and powers of a round."""
        return draw_link(self.radio, self.channel, num_nodes, self.seed, round)

    @property
    def uses_radio(self) -> bool:
        """False for a scheme whose links are all ideal."""
        return True

    def round_link(self, num_nodes: int, round: int) -> Link:
        return self.link(num_nodes, round) if self.uses_radio else no_link()

    def check(self, num_nodes: int, rounds: int) -> None:
        check_link(self.radio, self.channel, num_nodes, self.seed, rounds)
