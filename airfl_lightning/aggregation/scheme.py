"""The aggregator that is made of stages."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from airfl_lightning.aggregation.calls import Calls
from airfl_lightning.aggregation.codecs import CODECS
from airfl_lightning.aggregation.downlinks import DOWNLINKS
from airfl_lightning.aggregation.gradients import Aggregate, LocalGradients
from airfl_lightning.aggregation.groupings import GROUPINGS
from airfl_lightning.aggregation.radio_aggregator import RadioAggregator
from airfl_lightning.aggregation.round import hand_out, run_round
from airfl_lightning.aggregation.rules import RULES
from airfl_lightning.aggregation.servers import SERVERS
from airfl_lightning.aggregation.stages import (
    Broadcast,
    Codec,
    Grouping,
    MultipleAccess,
    Rule,
    Server,
    Stage,
)
from airfl_lightning.aggregation.uplinks import UPLINKS
from airfl_lightning.core.arrays import Layout
from airfl_lightning.core.errors import InputError, check_choice, check_count
from airfl_lightning.core.precision import float32_products
from airfl_lightning.core.sharding import NodeShard
from airfl_lightning.wireless import ChannelModel, Design, Radio, Solver, UniformForcing
from airfl_lightning.wireless.air import Air
from airfl_lightning.wireless.beamforming.beamformer import as_solver
from airfl_lightning.wireless.context import Context
from airfl_lightning.wireless.link import Conditions
from airfl_lightning.wireless.memory import Key
from airfl_lightning.wireless.oracle import Oracle

_KEEP: Any = object()


class Scheme(RadioAggregator):
    """Runs codecs, an uplink, a server and a downlink. Each is an object or a built-in name.

    A subclass that only names its stages is a preset. A run fills in the radio, channel, design,
    solver and seed that it leaves open.

    Args:
        codecs: One or several. They encode in order, and decode in reverse.
        uplink: From the nodes to the server.
        server: What the server computes, if anything.
        downlink: From the server to the nodes.
        grouping: Who shares a slot of the uplink. By default all, or with a rule nobody.
        rule: How the server combines the slots' sums. By default their weighted mean.
        radio: Antennas, powers and impairments; the paper's by default.
        channel: The channel model; the paper's by default.
        design: The analog uplink's transceiver design; the paper's by default.
        solver: The beamforming solver.
        seed: Selects placement, fading and noise.
        pack: Send two real entries in each complex symbol, which halves the airtime.

    Example:
        >>> import torch
        >>> class Sign(Server):
        ...     def update(self, estimate, context):
        ...         return estimate.sign()
        >>> scheme = Scheme(uplink="ideal", server=Sign(), downlink="ideal")
        >>> scheme(torch.tensor([[3.0, -4.0], [-1.0, 2.0]]), round=1).estimates.tolist()
        [[1.0, -1.0], [1.0, -1.0]]
    """

    shardable = True
    pays_overheads = True
    codecs: tuple[Codec, ...]
    grouping: Grouping | None = None
    uplink: MultipleAccess
    rule: Rule | None = None
    server: Server | None
    downlink: Broadcast

    def __init__(
        self,
        codecs: Codec | str | Sequence[Codec | str] | None = (),
        uplink: MultipleAccess | str = "analog",
        server: Server | str | None = None,
        downlink: Broadcast | str = "relay",
        *,
        grouping: Grouping | str | None = None,
        rule: Rule | str | None = None,
        radio: Radio | None = None,
        channel: ChannelModel | None = None,
        design: Design | None = None,
        solver: Solver | str = "sca",
        seed: int = 0,
        pack: bool = False,
    ) -> None:
        super().__init__(radio, channel, solver, seed)
        self._own_channel = self.channel if channel is None else None
        self.pack = pack
        self.configure(codecs=codecs, uplink=uplink, server=server, downlink=downlink)
        self.configure(grouping=grouping, rule=rule, design=design)

    def configure(
        self,
        *,
        codecs: Any = _KEEP,
        uplink: Any = _KEEP,
        server: Any = _KEEP,
        downlink: Any = _KEEP,
        grouping: Any = _KEEP,
        rule: Any = _KEEP,
        **settings: Any,
    ) -> Self:
        """Replace stages, or settings that are given and not None. Arguments as for `Scheme`."""
        if codecs is not _KEEP:
            several = (
                codecs if isinstance(codecs, list | tuple) else [codecs] * (codecs is not None)
            )
            self.codecs = tuple(_stage("codec", codec, Codec, CODECS) for codec in several)
        if uplink is not _KEEP:
            self.uplink = _stage("uplink", uplink, MultipleAccess, UPLINKS)
        if server is not _KEEP:
            self.server = None if server is None else _stage("server", server, Server, SERVERS)
        if downlink is not _KEEP:
            self.downlink = _stage("downlink", downlink, Broadcast, DOWNLINKS)
        # Stored runs know an instance by its attributes, so it gains these only if it has them.
        if grouping is not _KEEP and (grouping or self.grouping):
            self.grouping = grouping and _stage("grouping", grouping, Grouping, GROUPINGS)
        if rule is not _KEEP and (rule or self.rule):
            self.rule = rule and _stage("rule", rule, Rule, RULES)
        for name, value in settings.items():
            check_choice(
                "A setting", name, ("radio", "channel", "design", "solver", "seed", "pack")
            )
            if value is not None:
                setattr(self, name, value)
        check_count("seed", self.seed, minimum=0)
        self._check_fit()
        return self

    @property
    def design(self) -> Design:
        """The uplink's transceiver design."""
        design: Design = self.uplink.design  # type: ignore[attr-defined]
        return design

    @design.setter
    def design(self, design: Design) -> None:
        if not hasattr(self.uplink, "design"):
            raise InputError(f"`design` would have no effect on {type(self.uplink).__name__}.")
        self.uplink = copy.copy(self.uplink)  # Another scheme may have the same uplink.
        self.uplink.design = design

    def stages(self) -> dict[str, Stage]:
        """Its stages in order, by role. Codecs are numbered from the second."""
        roles: dict[str, Stage | None] = {}
        for index, codec in enumerate(self.codecs):
            roles[f"codec{index + 1}" if index else "codec"] = codec
        for role in ("grouping", "uplink", "rule", "server", "downlink"):
            roles[role] = getattr(self, role)
        return {role: stage for role, stage in roles.items() if stage is not None}

    def members(self) -> dict[str, Any]:
        return super().members() | self.stages()

    def open_settings(self) -> set[str]:
        """The settings that were left at their defaults."""
        is_open = {
            "radio": self.radio == Radio(),
            "channel": self.channel is self._own_channel,
            "design": type(getattr(self.uplink, "design", None)) is UniformForcing,
            "solver": self.solver == "sca",
            "seed": self.seed == 0,
        }
        return {name for name, left in is_open.items() if left}

    @property
    def uses_radio(self) -> bool:
        return any("radio" in stage.uses for stage in self.stages().values())

    @property
    def is_private(self) -> bool:
        return self.uplink.is_private

    @property
    def follows_server(self) -> bool:
        return self.downlink.accumulates

    @property
    def server_model(self) -> Literal["own", "shared"] | None:
        if not (self.downlink.drifts or self.downlink.accumulates):
            return "shared"
        nodes_decode = self.downlink.relays or any(c.decoded_by_nodes for c in self.codecs)
        return None if nodes_decode else "own"

    def serve_cohorts(self, population: int) -> None:
        """From now on a round is `hand_out` and then a call, each with some ids of these nodes."""
        self.configure(downlink=self.downlink.for_cohorts())
        self.run_state.population = population

    @torch.no_grad()
    @float32_products()
    def hand_out(
        self,
        change: Tensor,
        round: int,
        ids: NDArray[np.int64],
        shard: NodeShard,
        lr: float = 1.0,
        layout: Layout | None = None,
        second: Tensor | None = None,
    ) -> Aggregate:
        """Send a cohort the server's model, as its `change` since round 0, and any `second`."""
        state = self.run_state
        facts = Context(
            round=round,
            size=len(change),
            weights=np.full(len(ids), 1 / len(ids)),
            lr=lr,
            shard=shard,
            seed=self.run_seed,
            ids=ids,
            layout=layout or (("values", (len(change),)),),
            device=change.device,
            _oracle=Oracle(truth=change),
        )
        context = state.open_round(self, facts).open(Key("aggregator"), self)
        with context.seeded_globals():
            self.tune_in(context)
            if context.has_air:
                context.air.draw_other_noise()
            result = hand_out(self, change, second, context)
        state.close_round(context, change, result)
        return result

    def check(self, num_nodes: int, rounds: int) -> None:
        self.check_stages()
        if self.grouping is not None:
            self.grouping.check_size(num_nodes)
        if self.uses_radio:
            super().check(num_nodes, rounds)
        if any("solver" in stage.uses for stage in self.stages().values()):
            as_solver(self.solver).check(num_nodes, self.radio.num_antennas)

    def check_stages(self) -> None:
        """Let each stage refuse the others, or the settings."""
        for stage in self.stages().values():
            stage.check(self)

    def check_resynchronisation(self, plain_sgd: bool = True) -> None:
        for role, stage in self.stages().items():
            # Any other optimizer takes a node past the model to which the downlink steers it.
            if plain_sgd or not (role == "downlink" and self.follows_server):
                stage.check_resynchronisation()

    def check_second_vector(self) -> None:
        if self.rule is not None:
            raise InputError(
                "`local` needs the mean of a second vector, which a `rule` would bend."
            )
        for role, link in (("uplink", self.uplink), ("downlink", self.downlink)):
            if why := link.cannot_carry_second_vector():
                raise InputError(
                    f"`local` sends a second vector, which the {role} {type(link).__name__} cannot "
                    f"carry: {why}. Choose --{role} analog or digital."
                )

    def resynchronise(self, bits: int) -> dict[str, float]:
        latest = self.run_state.latest
        assert latest is not None
        context = latest.open(Key("downlink"), self.downlink, opened={})
        self.tune_in(context)
        self.downlink.resynchronise(bits, context)
        if self.follows_server:  # All hold one model again, as at the start.
            context.memory.states.pop("downlink", None)
            context.memory.node_states.pop("downlink", None)
        latest.opened.clear()
        return context.air.ledger.spent()

    def tune_in(self, context: Context) -> None:
        super().tune_in(context)
        if self.uses_radio:
            if self.attack is not None:
                bands = self.attack.on_air(context._oracle.bands, self, context)
                context._oracle = Oracle(tuple(bands), context._oracle.truth)
            conditions = Conditions(context.link, context._oracle)
            settings = self.solver, self.pack, self.radio.control_bits
            air = Air(conditions, context.shard, self.seed, context.round, *settings)
            context.attach(air)

    def aggregate(self, gradients: LocalGradients) -> Aggregate:
        if gradients.context.memory is not self.run_state.memory:
            raise InputError(
                f"Call a {type(self).__name__} itself, as in scheme(gradients.values, "
                "gradients.round, gradients.weights), or subclass it: its aggregate method cannot "
                "take another aggregator's round."
            )
        self.check_stages()
        self.run_state.release(gradients.context, gradients.values)
        result = run_round(self, gradients, self._open_calls(gradients))
        if (self.grouping or self.rule) and gradients.round.bit_count() == 1:
            self.run_state.refuse_own_state_in_slots()
        return result

    def _open_calls(self, gradients: LocalGradients) -> Calls:
        """The stages as a round calls them."""
        return Calls(self, gradients)

    def _check_fit(self) -> None:
        downlink, server = self.downlink, type(self.server).__name__
        advice = "Choose another `downlink`, such as analog, tracking, digital or ideal."
        if downlink.relays and self.server is not None:
            raise InputError(
                f"`server` {server} cannot run under `downlink` relay, which "
                f"forwards the antennas' signals as they are. {advice}"
            )
        if downlink.relays and not self.uplink.can_be_relayed:
            raise InputError(
                f"`uplink` {type(self.uplink).__name__} leaves `downlink` relay no signals to "
                f"forward. {advice}"
            )
        if slots := (self.rule and "`rule`") or (self.grouping and "`grouping`"):
            self._check_slots(slots, advice)
        for codec in (type(codec).__name__ for codec in self.codecs if codec.decoded_by_nodes):
            if self.server is not None or downlink.accumulates:
                other = server if self.server else type(downlink).__name__
                raise InputError(
                    f"The nodes decode `codec` {codec}, so the server never has the gradient "
                    f"that {other} needs."
                )
        for codec in (type(codec).__name__ for codec in self.codecs if codec.needs_equal_copies):
            if downlink.drifts or downlink.accumulates:
                raise InputError(
                    f"`codec` {codec} needs all nodes to hear the same, which they do not under "
                    f"`downlink` {type(downlink).__name__}. Choose `downlink` digital or ideal."
                )
            if self.uplink.accumulates:
                raise InputError(
                    f"`codec` {codec} changes what an entry means from round to round, so "
                    f"`uplink` {type(self.uplink).__name__} cannot keep a memory of its entries."
                )

    def _check_slots(self, cause: str, advice: str) -> None:
        if self.downlink.relays:
            raise InputError(
                f"A {cause} has the server combine several slots, but `downlink` relay forwards "
                f"the antennas' signals as they are. {advice}"
            )
        if self.uplink.accumulates or self.uplink.is_private:
            raise InputError(
                f"`uplink` {type(self.uplink).__name__} keeps an account of all nodes from round "
                f"to round, so it cannot run in the slots of a {cause}."
            )


def _stage(role: str, given: Any, base: type, built_in: Mapping[str, type]) -> Any:
    if isinstance(given, str):
        check_choice(role, given, built_in)
        return built_in[given]()
    if not isinstance(given, base):
        raise InputError(
            f"`{role}` must be a name or an instance of {base.__name__}, not {given!r}."
        )
    return given
