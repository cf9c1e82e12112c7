"""What all aggregators that use the radio have in common."""

from airfl_lightning.aggregation.base import Aggregator
from airfl_lightning.core.arrays import Real
from airfl_lightning.core.errors import InputError, check_count
from airfl_lightning.wireless import ChannelModel, Radio, Rician, Solver
from airfl_lightning.wireless.context import Context
from airfl_lightning.wireless.link import Conditions, Link, check_link, draw_conditions
from airfl_lightning.wireless.oracle import Oracle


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
        if not isinstance(radio, Radio | None):
            raise InputError(f"`radio` must be a Radio, not {radio!r}. Give other options by name.")
        self.radio = radio or Radio()
        self.channel = channel or Rician()
        self.solver = solver
        self.seed = seed

    def conditions(self, num_nodes: int, round: int, weights: Real | None = None) -> Conditions:
        """A round's link and its true channels. A surface is steered by the nodes' `weights`."""
        return draw_conditions(self.radio, self.channel, num_nodes, self.seed, round, weights)

    def link(self, num_nodes: int, round: int) -> Link:
        """The estimates, available nodes and powers of a round; in a run, `context.link`."""
        latest = self.run_state.latest
        weights = latest.weights if latest and latest.shard.num_nodes == num_nodes else None
        return self.conditions(num_nodes, round, weights).link

    @property
    def uses_radio(self) -> bool:
        """False for a scheme whose links are all ideal."""
        return True

    def tune_in(self, context: Context) -> None:
        if self.uses_radio:
            link, oracle = self.conditions(context.shard.num_nodes, context.round, context.weights)
            context._link, context._oracle = link, Oracle(oracle.bands, context._oracle.truth)

    def check(self, num_nodes: int, rounds: int) -> None:
        super().check(num_nodes, rounds)
        check_link(self.radio, self.channel, num_nodes, self.seed, rounds)
