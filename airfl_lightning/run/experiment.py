"""Building and checking everything that a run needs, before anything is written."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from torch import nn

from airfl_lightning.aggregation import Aggregator
from airfl_lightning.core.errors import InputError
from airfl_lightning.core.hidden_state import HiddenState
from airfl_lightning.core.randomness import Stream, integer_seed
from airfl_lightning.core.seeding import seeded_globals, seeded_torch
from airfl_lightning.core.sharding import NodeShard
from airfl_lightning.data import FederatedData
from airfl_lightning.learning import AirCompCallback, CohortCallback, FederatedModel, Recipe
from airfl_lightning.learning.clock import Clock
from airfl_lightning.learning.compute import samples_a_round
from airfl_lightning.learning.local_calls import LocalTraining
from airfl_lightning.learning.robustness import check_labels
from airfl_lightning.options import Options, PythonObject, build, naming_flags, python_objects
from airfl_lightning.options.aggregator import build_aggregator
from airfl_lightning.options.fingerprints import fingerprints
from airfl_lightning.options.sections import owner
from airfl_lightning.options.settings import RunSettings, TrainerSettings
from airfl_lightning.run import memory, pretrained
from airfl_lightning.run.frozen import Frozen
from airfl_lightning.run.process_state import fresh_process_state
from airfl_lightning.run.ranks import Layout, choose_layout
from airfl_lightning.run.trainer import user_objects
from airfl_lightning.run.users_code import named_code
from airfl_lightning.wireless import ChannelModel
from airfl_lightning.wireless.channels.export import check_export


@dataclass(frozen=True)
class Experiment:
    """A run that is ready to start.

    `options` names the data set really used. `fingerprints` holds, by option, checksums of what
    the options only name: data, channel files and the user's own code. `check_memory` repeats the
    memory check with so many bytes of the stages' state.
    """

    options: Options
    settings: RunSettings
    trainer_settings: TrainerSettings
    layout: Layout
    data: FederatedData
    model: FederatedModel
    aircomp: AirCompCallback
    channel: ChannelModel | None
    fingerprints: dict[str, str]
    check_memory: Callable[[int], None]
    frozen: Frozen
    preprocessing: dict[str, Any]
    accepted_edits: list[dict[str, Any]] = field(default_factory=list)


def assemble(options: Options) -> Experiment:
    """Raise `InputError` for any run that could not work. The quickest checks come first."""
    with naming_flags(options):
        settings: RunSettings = build(options, "")
        # A file sets torch's defaults only at its first import, which must not be inside a run.
        code = named_code(options)
        advice = "Make it anew inside the function or the constructor."
        with (
            fresh_process_state(settings.seed),
            HiddenState(code, "the code that builds the run", advice) as hidden,
        ):
            hidden.check(options, _built)
            return _assemble(options, settings)


def _built(options: Options) -> list[Any]:
    """The parts that what an earlier run left behind could change."""
    data = build_data(options)
    summary = data.describe()
    network = build_network(options, summary.input_shape, summary.num_outputs)
    return [data, network.state_dict(), build_aggregator(options)[0]]


def _assemble(options: Options, settings: RunSettings) -> Experiment:
    trainer_settings: TrainerSettings = build(options, "trainer")
    user_objects(trainer_settings)
    if build(options, "until").seconds and options.get("radio.bandwidth_hz", ...) is None:
        raise InputError("--until.seconds needs --radio.bandwidth_hz, to time a channel use.")
    layout = choose_layout(trainer_settings)
    recipe = build(options, "model")
    data = build_data(options)
    NodeShard(data.num_nodes, 0, layout.world_size)
    aggregator, parts = build_aggregator(options)
    aggregator.check_ranks(layout.world_size)
    if aggregator.is_private:
        data.keep_private()
    if settings.resync_every is not None:
        aggregator.check_resynchronisation(recipe.is_plain_sgd)
    if aggregator.attack:
        aggregator.attack.check(aggregator, data.num_nodes)
    for role, stage in aggregator.members().items():
        if "trusted" not in getattr(stage, "uses", ()):
            continue
        if not options["data.trusted"]:
            raise InputError(f"--{role} {options.get(role, '')} needs --data.trusted.")
        if recipe.local_epochs and options["data.batch_size"]:
            raise InputError(
                "With --model.local_epochs, the server would take fewer steps on its trusted "
                "samples than a node does. Use --model.local_steps."
            )
    aircomp = _callback(options, aggregator, data, recipe)
    local = LocalTraining(build(options, "local"))
    if local.rule.shares:
        aggregator.check_second_vector()
    seats = aircomp.seats if isinstance(aircomp, CohortCallback) else None
    if seats and seats < layout.world_size:
        raise InputError(f"--sampler.size {seats} is too few for {layout.world_size} ranks.")
    if settings.export_channels:
        if not {"radio", "channel"} <= parts.keys():
            raise InputError(f"--export_channels: --aggregator {options['aggregator']} has none.")
        if seats and parts["channel"].is_steered:
            raise InputError(
                "--export_channels: under --sampler, a surface is set for the cohort only."
            )
        radio = parts["radio"]
        check_export(data.num_nodes, radio.num_antennas, settings.rounds, radio.num_subcarriers)

    summary = data.describe()
    pretrained.check_pixels(options, data)
    if aggregator.attack:
        check_labels(aggregator.attack, summary)
    if not isinstance(options["data.dataset"], PythonObject):
        options = options | {"data.dataset": summary.dataset}

    def make_network() -> nn.Module:
        return build_network(options, summary.input_shape, summary.num_outputs)

    sizes = memory.RunSize(
        options, summary, recipe, layout, trainer_settings.double_precision, seats, local=local
    )
    sizes.check(memory.blueprint(make_network))
    aggregator.check(seats or data.num_nodes, settings.rounds)
    objects = map(owner, python_objects(options))
    network, frozen = Frozen.built(make_network, is_named="model.network" not in objects)
    classes = data.preprocessing().get("class_names", [])
    pretrained.fit_to_data(options, network, math.prod(summary.input_shape), classes)
    model = FederatedModel(network, data, recipe, settings.seed, local.rule)
    check_memory = partial(sizes.check, network, model.plan.bytes_per_sample)
    check_memory(0)
    channel = parts.get("channel")
    contents = {
        **pretrained.base_contents(options),  # First, since another tokenizer changes the data too.
        "data.dataset": summary.fingerprint,
        "channel": channel.fingerprint() if channel else "",
    }
    if isinstance(options["aggregator"], PythonObject) and not channel:
        own = getattr(aggregator, "channel", None)
        contents["aggregator"] = own.fingerprint() if isinstance(own, ChannelModel) else ""
    checksums = fingerprints(options, contents)
    return Experiment(
        options,
        settings,
        trainer_settings,
        layout,
        data,
        model,
        aircomp,
        channel,
        checksums,
        check_memory,
        frozen,
        data.preprocessing(),
    )


def _callback(
    options: Options, aggregator: Aggregator, data: FederatedData, recipe: Recipe
) -> AirCompCallback:
    clock, resync_every = None, options["resync_every"]
    if "compute.cycles_per_sample" in options:
        compute = build(options, "compute")
        if compute.deadline_s is not None and "sampler" not in options:
            raise InputError(
                "--compute.deadline_s needs a --sampler, under which a node can miss a round. "
                "For all nodes, give --sampler all."
            )
        samples = samples_a_round(data.describe().shard_sizes, data.batch_size, recipe)
        clock = Clock(compute, *compute.seconds_and_watts(samples, options["seed"]))
    if "sampler" not in options:
        return AirCompCallback(aggregator, resync_every=resync_every, clock=clock)
    if resync_every is not None:
        raise InputError(
            "--resync_every would have no effect: under --sampler, the nodes get the server's "
            "model in every round."
        )
    if options.get("downlink") == "relay":
        raise InputError(
            "--downlink relay forwards a gradient, but a --sampler's nodes need the server's "
            "model. Choose --downlink analog, digital or ideal."
        )
    return CohortCallback(aggregator, build(options, "sampler"), data.num_nodes, clock)


def build_data(options: Options) -> FederatedData:
    """The data, in the form that the network takes. Nothing is read yet."""
    partition = build(options, "data.partition")
    return build(options, "data", partition=partition, **pretrained.data_arguments(options))


def build_network(options: Options, input_shape: tuple[int, ...], num_outputs: int) -> nn.Module:
    """The network that every node starts from."""
    seed = integer_seed(options["seed"], Stream.INITIAL_WEIGHTS)
    with seeded_globals(seed), seeded_torch(seed):
        network = build(options, "model.network", input_shape=input_shape, num_outputs=num_outputs)
    if not isinstance(network, nn.Module):
        raise InputError(
            f"--model.network {options['model.network']} must give a torch.nn.Module, "
            f"not {type(network).__name__}."
        )
    return network
