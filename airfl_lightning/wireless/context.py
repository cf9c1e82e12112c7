"""What a stage, design or aggregator knows of its round, and where it keeps and logs things."""

from __future__ import annotations

import re
import zlib
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import cache, partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from airfl_lightning.core.arrays import Layout, Real
from airfl_lightning.core.errors import InputError, SimulationError
from airfl_lightning.core.randomness import Stream, generator
from airfl_lightning.core.seeding import seeded_globals
from airfl_lightning.core.sharding import NodeShard
from airfl_lightning.core.state import is_array, is_tensor, sharing_memory, unsavable
from airfl_lightning.wireless.link import Link
from airfl_lightning.wireless.memory import Key, Member, Memory
from airfl_lightning.wireless.oracle import Oracle

if TYPE_CHECKING:
    import torch
    from torch import Tensor

    from airfl_lightning.wireless.air import Air


_NAME = re.compile(r"[^\W\d][\w ./-]*")
_TAKEN = re.compile(
    r"round|seed|scheme|variant|status|lr|drift|senders|oracle|(local_)?loss"
    r"|(accuracy|f1|mae|r2)(_worst|_best)?|(server|held_out)_(accuracy|loss|f1|mae|r2).*"
    r"|(server_)?perplexity|lora(_relative)?_error"
    r"|mse(_max|_measured|_uplink|_downlink|_bias)?|gradient_mse|(node_|server_)?power(_.+)?_w"
    r"|(total_)?((uplink_|downlink_|overhead_)?(channel_uses|energy)|seconds|joules)"
    r"|(up|down)link_(gap|snr)_db"
)


@cache
def stream_address(key: Key | str) -> int:
    """A number that keeps one key's random numbers apart from the others'."""
    return zlib.crc32(str(key).encode())


@dataclass(eq=False)
class Context:
    """Every stage gets its own, anew in each round. Only the two states outlive the round.

    Attributes:
        round: The round, from 1.
        size: d, the entries of a gradient. A link on one of several subcarriers has its share.
        weights: All K nodes' shares of the global gradient; they sum to one.
        lr: This round's learning rate.
        state: Numbers, arrays and tensors, also in lists and dicts. The same on every rank.
        node_state: Tensors and arrays whose first axis is this rank's nodes. A row follows its
            node's id, and is zero for a node that takes part for the first time.
        shard: Which nodes this rank has, and sums over the ranks.
        seed: The run's seed.
        momentum: That of the nodes' optimizer, if it is SGD.
        ids: Who the K nodes of this round are.
        population: With a sampler or in a slot, the number of all nodes. Otherwise 0.
        layout: The name and shape of each tensor in the vector, in order.
        key: Addresses the stage's state and random numbers.
        relayed: Whether the downlink takes the antennas' signals.
        coded: Whether a codec or server made a link's vector, so that its zeros and repeated
            magnitudes are by design and a digital link may count on them.
        bound: For an uplink, a magnitude that all know no entry to pass, if its codec gives one.
        unit_power: For an uplink, whether all know that no row has a mean square above 1.
    """

    round: int = 1
    size: int = 0
    weights: Real = field(default_factory=partial(np.ones, 1))
    lr: float = 1.0
    state: dict[str, Any] = field(default_factory=dict)
    node_state: dict[str, Any] = field(default_factory=dict)
    shard: NodeShard = field(default=NodeShard(1))
    seed: int = 0
    momentum: float = 0.0
    ids: NDArray[np.int64] = field(default_factory=partial(np.arange, 1))
    layout: Layout = ()
    key: Key = field(default=Key("stage"))
    relayed: bool = False
    coded: bool = False
    bound: float | None = None
    population: int = 0
    unit_power: bool = False

    # The rest is for the code that runs stages.
    total_weight: float = 1.0
    kind: str = ""
    device: torch.device | None = None
    logged: dict[str, float | Real] = field(default_factory=dict)
    memory: Memory = field(default_factory=Memory)
    opened: dict[Key, Context] = field(default_factory=dict)
    spare: Tensor | None = None
    _link: Link | None = None
    _air: Air | None = None
    _oracle: Oracle = field(default=Oracle())
    _exchange: Callable[[Tensor, Context], Tensor] | None = None
    _trusted: Callable[[], Tensor] | None = None
    _known: Callable[[], tuple[Tensor, Tensor]] | None = None
    _generators: dict[str, Any] = field(default_factory=dict)

    @property
    def link(self) -> Link:
        """What the radios know: the channels' estimates, the powers, and who can send."""
        if self._link is None:
            raise InputError("context.link needs an aggregator that uses the radio, as AirComp.")
        return self._link

    @property
    def air(self) -> Air:
        """The medium, which carries signals, checks their power and charges their airtime."""
        if self._air is None:
            raise InputError("context.air is for the stages of a Scheme that uses the radio.")
        return self._air

    @property
    def has_air(self) -> bool:
        """Whether any of the scheme's stages uses the radio."""
        return self._air is not None

    @property
    def oracle(self) -> Oracle:
        """The true channels and gradient. Reading it is logged, and tables mark the run.

        To only measure with it, give `log` or a `Transfer` a function of the oracle.
        """
        self.logged["oracle"] = 1.0
        return self._oracle

    @property
    def truth(self) -> Any:
        """Refused, so that no stage uses the true gradient by accident."""
        raise InputError("No node knows context.truth. The true gradient is context.oracle.truth.")

    @property
    def rng(self) -> np.random.Generator:
        """The same on all ranks. It starts afresh for `decode`, which so repeats `encode`."""
        if "rng" not in self._generators:
            address = stream_address(self.key)
            self._generators["rng"] = generator(self.seed, Stream.STAGE, self.round, address)
        rng: np.random.Generator = self._generators["rng"]
        return rng

    def normal(self, like: Tensor) -> Tensor:
        """Standard normal noise: for each node its own if `like` has a row for each, else common.

        A vector is always common, so a number for each node needs the shape `[nodes, 1]`.
        """
        from airfl_lightning.wireless.noise import NoiseRows

        per_node = like.ndim > 1 and len(like) == len(self.shard.nodes)
        name = "node noise" if per_node else "common noise"
        if name not in self._generators:
            rows = self.shard.nodes if per_node else [self.shard.num_nodes]
            first = stream_address(self.key) * 2**32
            self._generators[name] = NoiseRows(
                self.seed,
                Stream.STAGE_NOISE,
                self.round,
                (first + r for r in rows),
                like.device,
                range(first, first + self.shard.num_nodes) if per_node else None,
            )
        noise: Tensor = self._generators[name].complex_normal(like if per_node else like[None])
        return noise.reshape(like.shape)

    def recall(self, name: str) -> Real:
        """A number for each of the round's K nodes, as last remembered for its id, or zero."""
        return self._by_id(name)[self.ids]

    def remember(self, name: str, values: Real) -> None:
        """Keep a number for each of the K nodes. `state[name]` then has all nodes', by id."""
        self.state[name] = self._by_id(name).copy()
        self.state[name][self.ids] = values

    def _by_id(self, name: str) -> Real:
        kept: Real = self.state.get(name, np.zeros(0))
        missing = max(self.population, self.ids.max() + 1) - len(kept)
        return np.append(kept, np.zeros(missing)) if missing > 0 else kept

    def exchange(self, values: Tensor) -> Tensor:
        """An extra trip over both links, for `Codec.encode`. It is charged like the round's own.

        The nodes send `[nodes, m]`, and each gets back its copy of their weighted mean.
        """
        if self._exchange is None:
            raise self.fault("calls context.exchange, which is for a codec's encode")
        return self._exchange(values, self)

    def trusted_gradient(self) -> Tensor:
        """What a node with the server's model and the server's trusted data would send, `[d]`."""
        if self.key.role not in ("aggregator", "grouping", "rule", "server") or self.key.exchange:
            raise self.fault("asks for the trusted gradient, which is for the server's own step")
        if self._trusted is None:
            raise InputError(f"{self.label} needs the server's own samples: give `data.trusted`.")
        return self._trusted().clone()

    def known_gradients(self) -> tuple[Tensor, Tensor]:
        """For an attack: each entry's mean and deviation over the gradients that it `knows`."""
        if self._known is None:
            raise self.fault(
                'reads other nodes\' gradients, which only an attack with knows = "attackers" or '
                '"honest" may'
            )
        return self._known()

    def empty_estimates(self, like: Tensor) -> Tensor:
        """Memory for a downlink to fill, with a row like this vector for each node of this rank."""
        shape, spare = (len(self.shard.nodes), len(like)), self.spare
        self.spare = None
        return spare if spare is not None and spare.shape == shape else like.new_empty(shape)

    def log(self, name: str, value: Any) -> None:
        """Log a number, or one for each node (this rank's or all K), whose mean is the column.

        `value` may be a function that measures such numbers from the oracle.
        """
        if not isinstance(name, str) or not _NAME.fullmatch(name) or _TAKEN.fullmatch(name):
            raise self.fault(
                f"logs {name!r}, which the run keeps for itself or is no plain name. "
                "Choose another, of letters, digits and underscores"
            )
        value = value(self._oracle) if callable(value) else value
        numbers = np.asarray(value.detach().cpu() if is_tensor(value) else value)
        if numbers.shape == (self.shard.num_nodes,):
            numbers = numbers[self.shard.rows]
        if numbers.dtype.kind not in "biuf" or numbers.shape not in ((), (len(self.shard.nodes),)):
            raise self.fault(
                f"logs {name} as {numbers.dtype} of shape {list(numbers.shape)}, "
                "not as a real number or one for each node"
            )
        if not np.isfinite(numbers).all():
            raise self.fault(f"logs a {name} that is not finite")
        self.logged[name] = numbers.astype(np.float64) if numbers.ndim else float(numbers)

    @property
    def label(self) -> str:
        """The stage's role and class, for errors."""
        return self.key.describe(self.kind)

    def fault(self, what: str) -> SimulationError:
        """An error that names the round and the stage."""
        return SimulationError(f"In round {self.round}, {self.label} {what}.")

    def open(self, key: Key, member: object, **changes: Any) -> Self:
        """The context of another member, subcarrier or exchange in the same round."""
        name, earlier = str(key), self.opened.get(key)
        context = object.__new__(type(self))
        vars(context).update(
            vars(self),
            key=key,
            kind=type(member).__name__,
            state=earlier.state if earlier else self.memory.states.get(name, {}),
            node_state=earlier.node_state if earlier else self.memory.node_states.get(name, {}),
            logged=earlier.logged if earlier else {},
            spare=None,
            _exchange=None,
            _generators={},
        )
        vars(context).update(changes)
        self.opened[key] = context
        return context

    def on_bands(self, role: str, member: Member, count: int) -> list[tuple[Member, Self]]:
        """For each of the first `count` subcarriers, the object that runs there and its context."""
        key, links = self.key._replace(role=role), self.link.bands
        keys = [key] if len(links) == 1 else [key._replace(band=band) for band in range(count)]
        opened = []
        for band, key in enumerate(keys):
            own = self.memory.member(key, member)
            oracle = Oracle(self._oracle.bands[band : band + 1])
            opened.append((own, self.open(key, own, _link=links[band], _oracle=oracle, _air=None)))
        return opened

    def attach(self, air: Air, size: int | None = None) -> None:
        """Put the stage on a medium, with that medium's link and truth, and its `size` entries."""
        self._air, self._link, self._oracle = air, air.link, air._oracle
        if size is not None:
            self.size, self.layout = size, (("values", (size,)),)

    def measure(self, figure: Any) -> Any:
        """A figure of a `Transfer`. If it is a function, it needs a true gradient to compare."""
        if not callable(figure):
            return figure
        return None if self._oracle.truth is None else figure(self._oracle)

    def seeded_globals(self) -> AbstractContextManager[None]:
        """Seeds the generators of torch, NumPy and Python while the stage runs."""
        address = stream_address(self.key)
        return seeded_globals(self.seed, self.round, address, device=self.device)

    def restart_randomness(self) -> None:
        """Have `rng` and `normal` give this round's numbers again."""
        self._generators.clear()

    def keep_state(self) -> None:
        """Put both states in the run's memory. Refuses what a checkpoint could not hold."""
        name, memory = str(self.key), self.memory
        for stores, store in ((memory.states, self.state), (memory.node_states, self.node_state)):
            if store:
                stores[name] = store
            else:
                stores.pop(name, None)
        if self.state or self.node_state:
            self._check_state()

    def _check_state(self) -> None:
        for name, value in self.state.items():
            if kind := unsavable((name, value)):
                raise self.fault(
                    f"keeps a {kind} in state[{name!r}], which a checkpoint cannot hold: "
                    "keep numbers, arrays and tensors"
                )
        held = {f"state[{name!r}]": value for name, value in self.state.items()}
        held |= {f"node_state[{name!r}]": value for name, value in self.node_state.items()}
        if views := sharing_memory(held):
            raise self.fault(
                f"keeps views of the same memory in {' and '.join(sorted(views))}, which a resume "
                "would part: keep only the whole, or copies"
            )
        nodes = len(self.shard.nodes)
        for name, value in self.node_state.items():
            if not (isinstance(name, str) and is_array(value) and value.shape[:1] == (nodes,)):
                raise self.fault(
                    f"keeps node_state[{name!r}], which is no tensor or array with a row for each "
                    f"of the {nodes} nodes here: anything else belongs in state"
                )


def mean_logs(logs: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Each figure's mean over the subcarriers and exchanges that logged it."""
    found: dict[str, list[Any]] = {}
    for log in logs:
        for name, value in log.items():
            found.setdefault(name, []).append(value)
    return {name: sum(values) / len(values) for name, values in found.items()}
