"""What all aggregators that use the radio have in common."""

import numpy as np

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
        latest, ids = self.run_state.latest, None
        if latest and latest.population and num_nodes == len(latest.ids):
            num_nodes, ids = latest.population, latest.ids
        return draw_conditions(self.radio, self.channel, num_nodes, self.seed, round, weights, ids)

    def check_sounding(self) -> None:
        """Refuse a sampler that reads all nodes' channels, unless they are known for free."""
        if not self.uses_radio:
            raise InputError(f"`sampler` reads the channels, but {type(self).__name__} has none.")
        if self.radio.pilots:
            raise InputError(
                "`sampler` reads all nodes' channels, whose `pilots` would go unpaid. "
                "Use `csi_error`, or a sampler that ignores the channels."
            )
        if self.channel.is_steered:
            raise InputError(
                "`sampler` reads the channels, but a surface is set for the cohort only."
            )

    def uplink_snr(self, round: int, relative: bool = False) -> Real:
        """For a sampler: each of all nodes' estimated SNR, over all antennas and subcarriers."""
        self.check_sounding()
        ids = np.arange(self.run_state.population)
        link = draw_conditions(self.radio, self.channel, len(ids), self.seed, round, ids=ids).link
        bands = {id(band): band.uplink_estimate for band in link.bands}.values()
        gains: Real = np.mean([np.linalg.norm(band, axis=1) ** 2 for band in bands], axis=0)
        if relative:
            return gains / (link.num_antennas * link.uplink_path_gain)
        return gains * link.budget.node_power / (link.budget.server_noise or 1)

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
        population = self.run_state.population
        check_link(self.radio, self.channel, num_nodes, self.seed, rounds, population)
