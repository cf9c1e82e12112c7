"""Reading a trained model out of a run folder."""

from numbers import Integral
from pathlib import Path
from typing import Any

import torch
from torch import nn

from airfl_lightning.core.errors import InputError
from airfl_lightning.learning import NETWORKS
from airfl_lightning.options import resolve
from airfl_lightning.options.replayable import as_options
from airfl_lightning.options.sections import owner
from airfl_lightning.run.checkpoint_files import Checkpoint, newest_checkpoint
from airfl_lightning.run.experiment import build_network
from airfl_lightning.run.folder import RunFolder, conflicts
from airfl_lightning.run.process_state import fresh_process_state


def load_replica(
    run_folder: str | Path, node: int = 0, network: Any = None, *, trust_code: bool = False
) -> nn.Module:
    """Node k's model at the run's latest checkpoint, on the CPU and in evaluation mode.

    It takes inputs scaled as in training. Neither the data nor any channel file is needed.

    Args:
        run_folder: The run's `--out`.
        node: Which node's model.
        network: The run's network again, if it is not built in: a class, a function or a module.
        trust_code: Without `network`, import and run the code that `config.yaml` names for it.
    """
    folder = RunFolder(Path(run_folder).expanduser())
    saved = folder.saved_options()
    section = {name: value for name, value in saved.items() if owner(name) == "model.network"}
    choice = section.get("model.network")
    if network is None and not trust_code and choice not in (*NETWORKS, None):
        raise InputError(
            f"{folder.config} names the network {choice}, and loading it would run that code. "
            "Pass it yourself as network=..., or say trust_code=True if you trust this folder."
        )
    checkpoint = _last_checkpoint(folder)
    common = checkpoint.common
    if not isinstance(node, Integral) or not 0 <= node < common["num_nodes"]:
        raise InputError(f"node must be from 0 to {common['num_nodes'] - 1}, not {node!r}.")
    recorded = common["options"]
    if changes := conflicts({name: recorded.get(name, section[name]) for name in section}, section):
        raise InputError(f"{folder.config} has been edited: {'; '.join(changes)}. Put them back.")
    if network is not None:
        given = as_options({"model.network": network})
        section = given if isinstance(network, nn.Module) else section | given
    options = resolve(section, prefixes=["model.network"]) | {"seed": saved["seed"]}
    with fresh_process_state(options["seed"]):  # Whatever no checkpoint holds is as in the run.
        network = build_network(options, tuple(common["input_shape"]), common["num_outputs"])
    network = network.cpu().eval()
    with torch.no_grad():
        shapes = {key.partition("/")[2]: t.shape[1:] for key, t in common["tensors"].items()}
        shapes |= {name: tensor.shape for name, tensor in common["frozen"].items()}
        for name, tensor in (*network.named_parameters(), *network.named_buffers()):
            if isinstance(tensor, nn.UninitializedParameter | nn.UninitializedBuffer):
                tensor.materialize(shapes[name])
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


def _last_checkpoint(folder: RunFolder) -> Checkpoint:
    """Never an earlier one in its place, whose weights would pass for the run's result."""
    advice = "Continue the run with --resume, which trains the lost rounds again."

    def refuse(_: Path, cause: str) -> None:
        raise InputError(f"{cause}. {advice}")

    checkpoint = newest_checkpoint(folder.checkpoints, refuse)
    if checkpoint is None:
        raise InputError(f"{folder.checkpoints} holds no checkpoint.")
    summary = folder.read_summary()
    if summary.get("status") == "finished" and checkpoint.round < summary["round"]:
        raise InputError(f"{folder.checkpoints} lacks the last round, {summary['round']}. {advice}")
    return checkpoint
