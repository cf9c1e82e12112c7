"""Reading a trained model out of a run folder."""

from numbers import Integral
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from airfl_lightning.core.errors import InputError
from airfl_lightning.learning import NETWORKS
from airfl_lightning.options import resolve
from airfl_lightning.options.replayable import as_options
from airfl_lightning.options.sections import owner
from airfl_lightning.run import pretrained
from airfl_lightning.run.checkpoint_files import Checkpoint, newest_checkpoint
from airfl_lightning.run.experiment import build_network
from airfl_lightning.run.folder import RunFolder, conflicts
from airfl_lightning.run.frozen import checksums, stored_frozen
from airfl_lightning.run.process_state import fresh_process_state
from airfl_lightning.run.source_copy import recorded_code


def load_replica(
    run_folder: str | Path,
    node: int | str | None = None,
    network: Any = None,
    *,
    trust_code: bool = False,
) -> nn.Module:
    """Node k's model at the run's latest checkpoint, on the CPU and in evaluation mode.

    It takes inputs scaled as in training. Neither the data nor any channel file is needed.

    Args:
        run_folder: The run's `--out`.
        node: Which node's model, or "server". By default node 0's, or under a sampler the server's.
        network: The run's network again, if it is not built in: a class, a function or a module.
        trust_code: Without `network`, import and run the code that `config.yaml` names for it.
            If that is gone or edited, the folder's copy of it is used.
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
    checkpoint = last_checkpoint(folder)
    common = checkpoint.common
    server = _server_model(common, node)
    recorded = common["options"]
    if changes := conflicts({name: recorded.get(name, section[name]) for name in section}, section):
        raise InputError(f"{folder.config} has been edited: {'; '.join(changes)}. Put them back.")
    pretrained.require_same_files(section, common["fingerprints"])
    if network is not None:
        given = as_options({"model.network": network})
        section = given if isinstance(network, nn.Module) else section | given
    with recorded_code(folder, section, common["fingerprints"], trust_code and network is None):
        options = resolve(section, prefixes=["model.network"]) | {"seed": saved["seed"]}
        with fresh_process_state(options["seed"]):  # What no checkpoint holds is as in the run.
            network = build_network(options, tuple(common["input_shape"]), common["num_outputs"])
    classes = (common["preprocessing"] or {}).get("class_names", [])
    pretrained.fit_to_data(options, network, 0, classes)
    network = network.cpu().eval()
    with torch.no_grad():
        shapes = {key.partition("/")[2]: t.shape[1:] for key, t in common["tensors"].items()}
        whole = stored_frozen(checkpoint, checksums(network, common["base"])) | server
        shapes |= {name: tensor.shape for name, tensor in whole.items()}
        for name, tensor in (*network.named_parameters(), *network.named_buffers()):
            if isinstance(tensor, nn.UninitializedParameter | nn.UninitializedBuffer):
                tensor.materialize(shapes[name])
        if str(saved["trainer.precision"]).startswith("64"):
            network.double()
        row = 0 if server else int(node or 0)
        for kind, named in (
            ("weight", network.named_parameters()),
            ("buffer", network.named_buffers()),
        ):
            for name, tensor in named:
                if name in whole and whole[name].shape == tensor.shape:
                    tensor.copy_(whole[name])
                elif name in whole or name not in common["base"]:
                    checkpoint.read_into(tensor[None], f"{kind}/{name}", range(row, row + 1))
    return network


def _server_model(common: dict[str, Any], node: int | str | None) -> dict[str, Tensor]:
    """The server's tensors if they are asked for, and none if a node's are."""
    is_sampled = "sampler" in common["options"]
    if node == "server" or (is_sampled and node is None):
        if common["server_model"] is None:
            raise InputError(
                "This run's server kept no model. It does with a --sampler, with --resync_every, "
                "or with a --downlink that carries the server's own gradient."
            )
        return dict(common["server_model"])
    if is_sampled:
        raise InputError('Under --sampler the nodes keep no models: ask for node="server".')
    if not isinstance(node, Integral | None) or not 0 <= int(node or 0) < common["num_nodes"]:
        raise InputError(
            f'node must be from 0 to {common["num_nodes"] - 1}, or "server", not {node!r}.'
        )
    return {}


def last_checkpoint(folder: RunFolder) -> Checkpoint:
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
