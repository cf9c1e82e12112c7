"""The test that every built-in stage passes, for users to run on theirs."""

import copy
import inspect
import io
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from airfl_lightning.aggregation.attacks import Attack
from airfl_lightning.aggregation.base import Aggregator
from airfl_lightning.aggregation.gradients import Aggregate
from airfl_lightning.aggregation.scheme import Scheme
from airfl_lightning.aggregation.stages import (
    Broadcast,
    Codec,
    Grouping,
    MultipleAccess,
    Rule,
    Server,
    Stage,
)
from airfl_lightning.core.arrays import Layout
from airfl_lightning.core.errors import AirflError, InputError, check_count
from airfl_lightning.core.sharding import NodeShard
from airfl_lightning.core.turns import run_ranks
from airfl_lightning.wireless import Design, Radio
from airfl_lightning.wireless.limits import POWER_TOLERANCE


class ContractError(AirflError, AssertionError):
    """A stage that would give wrong numbers in some run."""


def check_contract(
    subject: Any, *, num_nodes: int = 5, size: int = 301, rounds: int = 6, scale: float = 1.0
) -> None:
    """Raise `ContractError` unless it repeats, resumes, shards and keeps to the power limits.

    A lone stage or design runs on noisy links, with unequal powers and dropout. Ranks take
    turns within this process, so the test needs well under a second.

    Args:
        subject: A stage, design or aggregator; or a class or function that makes one.
        num_nodes: K, at least 2.
        size: d.
        rounds: Rounds to run, at least 2. It is resumed half-way.
        scale: About the size of a gradient's entries.

    Example:
        >>> class Halve(Codec):
        ...     def encode(self, values, context):
        ...         return values / 2
        >>> check_contract(Halve)
    """
    check_count("num_nodes", num_nodes, minimum=2)
    check_count("rounds", rounds, minimum=2)
    trial = Trial(subject, num_nodes, size, rounds, scale)
    whole = trial.clause("a plain run", lambda: trial.run(trial.make(), range(1, rounds + 1)))
    trial.clause("power", lambda: trial.check_power(whole))
    checks: dict[str, tuple[Callable[[], list[Aggregate]], float]] = {
        "determinism": (lambda: trial.run(trial.make(), range(1, rounds + 1)), 0),
        "resuming": (lambda: trial.resumed(1, 1), 0),
    }
    if trial.make().shardable:
        checks["sharding"] = (lambda: trial.resumed(2, 2), 1e-6)
        checks["resuming on other ranks"] = (lambda: trial.resumed(2, 1), 1e-6)
    for name, (run, tolerance) in checks.items():
        trial.compare(name, whole, trial.clause(name, run), tolerance)


class Trial:
    """A subject with made-up gradients, and the stages and radio that a lone stage lacks."""

    def __init__(self, subject: Any, nodes: int, size: int, rounds: int, scale: float) -> None:
        self.subject, self.rounds = subject, rounds
        self.name = getattr(subject, "__name__", type(subject).__name__)
        rng = np.random.default_rng(0)
        # Correlated, with unequal spreads and means that are not zero.
        entries = rng.normal(size=(rounds, nodes, size)) + rng.normal(size=size)
        entries = entries * rng.uniform(0.3, 1, (nodes, 1)) + rng.normal(0, 0.3, (nodes, 1))
        self.gradients = torch.tensor(scale * entries)
        self.layout = _layout(size)
        at_server = entries.mean(axis=(0, 1)) + rng.normal(size=size)
        self.trusted = torch.tensor(scale * at_server).clone
        self.weights = 1.0 + np.arange(nodes)
        self.radio = Radio(2, 20.0, np.linspace(7, 13, nodes).tolist(), dropout=0.2)

    def make(self) -> Aggregator:
        if inspect.isabstract(self.subject):
            missing = ", ".join(sorted(self.subject.__abstractmethods__))
            raise InputError(f"{self.name} must implement {missing}.")
        kinds = (Aggregator, Design, Stage, Attack)
        is_object = isinstance(self.subject, kinds)
        thing = (
            copy.deepcopy(self.subject)
            if is_object or not callable(self.subject)
            else self.subject()
        )
        if isinstance(thing, Aggregator):
            return thing
        if isinstance(thing, Design):
            return Scheme(design=thing, radio=self.radio)
        if isinstance(thing, Attack):
            scheme = Scheme(radio=self.radio)
            scheme.attack, scheme.run_state.is_relabelled = thing, True
            return scheme
        alike = isinstance(thing, Codec) and thing.needs_equal_copies
        roles = {"codecs": Codec, "uplink": MultipleAccess, "server": Server, "downlink": Broadcast}
        roles |= {"grouping": Grouping, "rule": Rule}
        for role in (role for role, kind in roles.items() if isinstance(thing, kind)):
            stages: dict[str, Any] = {"downlink": "digital" if alike else "analog", role: thing}
            return Scheme(**stages, radio=self.radio)
        raise InputError(f"The subject must be a stage, design or aggregator, not {thing!r}.")

    def run(
        self, aggregator: Aggregator, rounds: range, shard: NodeShard | None = None
    ) -> list[Aggregate]:
        rows = shard.rows if shard else slice(None)
        return [
            aggregator(
                self.gradients[r - 1, rows],
                r,
                self.weights,
                shard=shard,
                lr=0.1 / r,
                layout=self.layout,
                trusted=self.trusted,
            )
            for r in rounds
        ]

    def resumed(self, ranks_before: int, ranks_after: int) -> list[Aggregate]:
        half, nodes = self.rounds // 2, len(self.weights)

        def start(shard: NodeShard) -> tuple[list[Aggregate], dict[str, Any]]:
            aggregator, file = self.make(), io.BytesIO()
            results = self.run(aggregator, range(1, half + 1), shard)
            torch.save(aggregator.run_state.save(aggregator, shard), file)
            return results, torch.load(io.BytesIO(file.getvalue()), weights_only=True)

        def finish(shard: NodeShard) -> list[Aggregate]:
            aggregator = self.make()
            aggregator.run_state.load(aggregator, list(parts), shard, torch.device("cpu"))
            return self.run(aggregator, range(half + 1, self.rounds + 1), shard)

        first, parts = zip(*run_ranks(start, nodes, ranks_before), strict=True)
        return [
            Aggregate(torch.cat([rank.estimates for rank in ranks]), ranks[0].metrics)
            for launch in (first, run_ranks(finish, nodes, ranks_after))
            for ranks in zip(*launch, strict=True)
        ]

    def check_power(self, results: list[Aggregate]) -> None:
        """A scheme's links check themselves; a plain aggregator is held to what it reports."""
        if (radio := getattr(made := self.make(), "radio", None)) is None:
            return
        peak = getattr(getattr(made, "design", None), "peak_to_average", 1)
        limits = peak * radio.budget(len(self.weights)).node_power * (1 + POWER_TOLERANCE)
        for round, result in enumerate(results, start=1):
            over = np.any(result.per_node.get("power_w", 0) > limits)
            if over or result.metrics.get("node_power_max_w", 0) > limits.max():
                raise InputError(f"In round {round}, a node sends more than it is allowed.")

    def clause(self, name: str, run: Callable[[], Any]) -> Any:
        try:
            return run()
        except AirflError as error:
            name = "power" if "allowed" in str(error) else name
            raise ContractError(f"{self.name} breaks the contract ({name}). {error}") from error

    def compare(
        self, name: str, wanted: list[Aggregate], found: list[Aggregate], tolerance: float
    ) -> None:
        for round, (one, other) in enumerate(zip(wanted, found, strict=True), start=1):
            largest = float(one.estimates.abs().max())
            differing = ["the estimates"] * bool(
                (one.estimates - other.estimates).abs().max() > tolerance * largest
            ) + [
                figure
                for figure, value in one.metrics.items()
                if not np.isclose(other.metrics.get(figure, np.nan), value, tolerance, tolerance)
            ]
            if differing:
                raise ContractError(
                    f"{self.name} breaks the contract ({name}): {differing[0]} changed in round "
                    f"{round}. {_ADVICE[name.split()[0]]}"
                )


def _layout(size: int) -> Layout:
    """A matrix and a vector, so that a stage which works layer by layer has both to work on."""
    rows = math.isqrt(size // 2)
    columns = (size - 1) // max(rows, 1)
    parts = ("weight", (rows, columns)), ("bias", (size - rows * columns,))
    return parts if rows else parts[1:]


_ADVICE = {
    "determinism": "Draw from context.rng or context.normal, and keep nothing in globals.",
    "resuming": "Keep what it remembers in context.state or context.node_state.",
    "sharding": "A rank has only its own nodes' rows: use context.shard for anything across "
    "nodes, and context.normal for each node's own noise.",
}
