"""Building and checking everything that a run needs, before anything is written."""

from dataclasses import dataclass

from torch import nn

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.randomness import Stream, integer_seed
from airfl_lightning.core.seeding import seeded_torch
from airfl_lightning.core.sharding import NodeShard
from airfl_lightning.data import FederatedData
from airfl_lightning.learning import AirCompCallback, FederatedModel
from airfl_lightning.options import Options, build, naming_flags
from airfl_lightning.options.aggregator import build_aggregator
from airfl_lightning.options.sections import fingerprints
from airfl_lightning.options.settings import RunSettings, TrainerSettings
from airfl_lightning.run import memory
from airfl_lightning.run.ranks import Layout, choose_layout
from airfl_lightning.run.trainer import user_objects
from airfl_lightning.wireless import ChannelModel


@dataclass(frozen=True)
class Experiment:
    """A run that is ready to start.

    `options` names the data set really used. `fingerprints` holds, by option, checksums of what
    the options only name: data, channel files and the user's own code.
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


def assemble(options: Options) -> Experiment:
    """Raise `InputError` for any run that could not work. The quickest checks come first."""
    with naming_flags(options):
        return _assemble(options)


def _assemble(options: Options) -> Experiment:
    settings: RunSettings = build(options, "")
    trainer_settings: TrainerSettings = build(options, "trainer")
    user_objects(trainer_settings)
    layout = choose_layout(trainer_settings)
    recipe = build(options, "model")
    data: FederatedData = build(options, "data", partition=build(options, "data.partition"))
    NodeShard(data.num_nodes, 0, layout.world_size)
    aggregator, parts = build_aggregator(options)
    aggregator.check_ranks(layout.world_size)
    aircomp = AirCompCallback(aggregator, resync_every=settings.resync_every)
    if settings.export_channels and not {"radio", "channel"} <= parts.keys():
        raise InputError(f"--export_channels: --aggregator {options['aggregator']} has none.")

    summary = data.describe()
    options = options | {"data.dataset": summary.dataset}

    def make_network() -> nn.Module:
        return build_network(options, summary.input_shape, summary.num_outputs)

    sizes = memory.RunSize(options, summary, recipe, layout, trainer_settings.double_precision)
    sizes.check(memory.blueprint(make_network))
    aggregator.check(data.num_nodes, settings.rounds)
    network = make_network()
    model = FederatedModel(network, data, recipe, settings.seed)
    sizes.check(network, model.plan.bytes_per_sample)
    channel = parts.get("channel")
    contents = {
        "data.dataset": summary.fingerprint,
        "channel": channel.fingerprint() if channel else "",
    }
    checksums = fingerprints(options, contents)
    return Experiment(
        options, settings, trainer_settings, layout, data, model, aircomp, channel, checksums
    )


def build_network(options: Options, input_shape: tuple[int, ...], num_outputs: int) -> nn.Module:
    """The network that every node starts from."""
    with seeded_torch(integer_seed(options["seed"], Stream.INITIAL_WEIGHTS)):
        network = build(options, "model.network", input_shape=input_shape, num_outputs=num_outputs)
    if not isinstance(network, nn.Module):
        raise InputError(
            f"--model.network {options['model.network']} must give a torch.nn.Module, "
            f"not {type(network).__name__}."
        )
    return network
