"""The jobs of a trial that trains. Only workers import this, and with it Lightning."""

from collections.abc import Sequence
from pathlib import Path

from airfl_lightning import aggregation
from airfl_lightning.core.errors import InputError
from airfl_lightning.options import Options, resolve
from airfl_lightning.options.aggregator import build_aggregator
from airfl_lightning.options.budgets import BUDGETS
from airfl_lightning.options.own_sources import own_sources
from airfl_lightning.run.corrections import corrections_of
from airfl_lightning.run.experiment import assemble
from airfl_lightning.run.process_state import fresh_process_state
from airfl_lightning.run.stopping import Interrupted
from airfl_lightning.run.training import checked_experiment, train
from airfl_lightning.studies.trials import Checked

_AUDITED_ROUNDS = 4


def check(layers: Sequence[Options], seeds: Sequence[int]) -> list[Checked]:
    """Refuse a point that could not run with each of these seeds."""
    options = resolve(*layers)
    for name in ("trainer.devices", "trainer.num_nodes"):
        if options[name] != 1:
            raise InputError(f"--{name} must be 1: a sweep runs whole trials side by side.")
    checked: list[Checked] = []
    for seed in seeds:  # Partitions, channel files and a user's data may depend on the seed.
        # The Trainer does not, so it is checked once.
        experiment = (assemble if checked else checked_experiment)(options | {"seed": seed})
        options = experiment.options  # It names the data set really used.
        notice = f"{experiment.data.describe().notice}\n{experiment.settings.notice}".rstrip()
        corrections = corrections_of(experiment)
        checked.append(Checked(options, experiment.fingerprints, notice, corrections))
    checked[0].sources.update(own_sources(*layers, options))
    return checked


def audit(options: Options) -> list[tuple[str, str]] | None:
    """The kind and sentence of each finding, or None if all stages are built in."""
    with fresh_process_state(options["seed"]):
        aggregator, _ = build_aggregator(options)
        own = {
            role: member
            for role, member in aggregator.members().items()
            if role not in ("channel", "solver", "attack")
            if not type(member).__module__.startswith("airfl_lightning.")
        }
        if not own:
            return None
        # Powers for each node and channel files fit only the run's own nodes and rounds.
        experiment = assemble(options)
        nodes = getattr(experiment.aircomp, "seats", experiment.data.num_nodes)  # Or a cohort's.
        rounds = max(2, min(_AUDITED_ROUNDS, options["rounds"]))
        findings = aggregation.audit(
            lambda: build_aggregator(options)[0], num_nodes=nodes, rounds=rounds
        )
    return [(finding.kind, str(finding)) for finding in findings] + [
        ("ideal", f"`{role}` {type(own[role]).__name__} is declared ideal, and meets no channel.")
        for role in ("uplink", "downlink")
        if role in own and "radio" not in own[role].uses
    ]


def run(options: Options, folder: Path) -> bool:
    """Run or resume a trial. False if a signal stopped it."""
    try:
        # The folder's config must not bring back a budget that the study has dropped.
        train(dict.fromkeys(BUDGETS) | options, {"out": str(folder), "resume": True}, quiet=True)
    except Interrupted:
        return False
    return True
