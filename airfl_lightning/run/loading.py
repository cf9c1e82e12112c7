"""Reading a trained model out of a run folder."""

import warnings
from numbers import Integral
from pathlib import Path
from typing import Any

import torch
from torch import nn

from airfl_lightning.core.errors import InputError
from airfl_lightning.options import resolve
from airfl_lightning.options.replayable import as_options
from airfl_lightning.options.sections import owner
from airfl_lightning.run.checkpoint_files import newest_checkpoint
from airfl_lightning.run.experiment import build_network
from airfl_lightning.run.folder import RunFolder, departures


def load_replica(run_folder: str | Path, node: int = 0, network: Any = None) -> nn.Module:
    """Node k's model at the run's latest checkpoint, on the CPU and in evaluation mode.

    It takes inputs scaled as in training. The network's class comes from `config.yaml`, never from
    the checkpoint, and neither the data nor any channel file is needed. Give `network` again if
    the run got it as a Python object.
    """
    folder = RunFolder(Path(run_folder).expanduser())
    saved = folder.saved_options()
    checkpoint = newest_checkpoint(
        folder.checkpoints,
        lambda _, cause: warnings.warn(f"{cause}, so an earlier one is used.", stacklevel=4),
    )
    if checkpoint is None:
        raise InputError(f"{folder.checkpoints} holds no sound checkpoint.")
    common = checkpoint.common
    if not isinstance(node, Integral) or not 0 <= node < common["num_nodes"]:
        raise InputError(f"node must be from 0 to {common['num_nodes'] - 1}, not {node!r}.")
    section = {name: value for name, value in saved.items() if owner(name) == "model.network"}
    if changes := "options" in common and departures(common["options"], section):
        raise InputError(f"{folder.config} has been edited: {'; '.join(changes)}. Put them back.")
    if network is not None:
        given = as_options({"model.network": network})
        section = given if isinstance(network, nn.Module) else section | given
    options = resolve(section, prefixes=["model.network"]) | {"seed": saved["seed"]}
    network = build_network(options, tuple(common["input_shape"]), common["num_outputs"])
    network = network.cpu().eval()
    with torch.no_grad():
        if any(isinstance(p, nn.UninitializedParameter) for p in network.parameters()):
            sample = torch.zeros(1, *common["input_shape"])
            try:
                network(sample)
            except RuntimeError:  # It takes ids.
                network(sample.long())
        if str(saved["trainer.precision"]).startswith("64"):
            network.double()
        nodes = range(node, node + 1)
        for name, parameter in network.named_parameters():
            if name in common["frozen"]:
                parameter.copy_(common["frozen"][name])
            else:
                checkpoint.read_into(parameter[None], f"weight/{name}", nodes)
        for name, buffer in network.named_buffers():
            checkpoint.read_into(buffer[None], f"buffer/{name}", nodes)
    return network
