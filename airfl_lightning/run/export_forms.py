"""Writing a network in the form that its own library loads."""

import copy
import logging
import sys
from collections.abc import Callable, Collection
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from safetensors.torch import load_file, save_file
from torch import Tensor, nn

from airfl_lightning.core.memory import ran_out_of_memory
from airfl_lightning.core.seeding import seeded_torch
from airfl_lightning.learning.modules import State

BASE_FOLDER = "base"
_ADAPTER = "default"
# A weight that loading draws at random must not come out as the network's own did.
_UNUSUAL_SEED = 0x9E3779B97F4A


def write_network(
    network: Any, folder: Path, out: Path, trained: Collection[str], classes: list[str]
) -> str:
    """Fill `folder`, which will be renamed to `out`. Returns the form, in words.

    `trained` names the tensors that the run could change.
    """
    if _is_a(network, "peft", "PeftModel") and list(network.peft_config) == [_ADAPTER]:
        return _write_adapter(network, folder, out, trained, classes)
    return _write_whole(network, folder, classes)


def _write_whole(network: Any, folder: Path, classes: list[str]) -> str:
    """A library's form holds only what its config describes, so it is loaded again to see."""
    with TemporaryDirectory(dir=folder) as name:
        trial, form, other, cause = Path(name), "", list[str](), ""
        if _is_a(network, "transformers", "PreTrainedModel"):
            _label(network.config, classes)
            network.save_pretrained(trial)
            form = f"a transformers {type(network).__name__}"
            other, cause = _reloaded(network, lambda: type(network).from_pretrained(trial))
        elif hasattr(network, "pretrained_cfg") and (timm := sys.modules.get("timm")):
            labels = {"label_names": classes} if len(classes) == network.num_classes else {}
            timm.models._hub.save_for_hf(network, trial, labels, safe_serialization=True)
            form = "a timm model"
            source = f"local-dir:{trial}"
            other, cause = _reloaded(network, lambda: timm.create_model(source, pretrained=True))
        cause = cause or (f"{other[0]} differs" if other else "")
        if form and not cause:
            for file in trial.iterdir():
                file.rename(folder / file.name)
            return form
    _save(_tensors(network), folder / "model.safetensors")
    cause = f", since its library would not load it back as {form} ({cause})" if form else ""
    return f"a state dict in model.safetensors{cause}"


def _write_adapter(
    network: Any, folder: Path, out: Path, trained: Collection[str], classes: list[str]
) -> str:
    from peft import PeftModel

    base, config = network.get_base_model(), network.active_peft_config
    network.save_pretrained(folder, save_embedding_layers=False)
    other, cause = list[str](), "it is no named transformers model"
    if _is_a(base, "transformers", "PreTrainedModel") and base.name_or_path:
        _label(base.config, classes)
        settings = {"config": copy.deepcopy(base.config), "revision": config.revision}
        other, cause = _reloaded(
            network,
            lambda: PeftModel.from_pretrained(
                type(base).from_pretrained(base.name_or_path, **settings), folder
            ),
        )
    trained = {*trained, *other}
    if cause:
        config.base_model_name_or_path, config.revision = str(out.absolute() / BASE_FOLDER), None
        network.save_pretrained(folder, save_embedding_layers=False)

    # peft saves its own layers alone, but loads whatever else the file holds into the base.
    file, own = folder / "adapter_model.safetensors", {_ADAPTER, "original_module"}
    beside = {
        n: t for n, t in _tensors(network).items() if n in trained and own.isdisjoint(n.split("."))
    }
    _save(load_file(file) | beside, file)

    (folder / BASE_FOLDER).mkdir()
    if not cause:
        base.config.save_pretrained(folder / BASE_FOLDER)
        return f"a peft adapter for {config.base_model_name_or_path}"
    bare = base if config.is_prompt_learning else network.unload()
    form = _write_whole(bare, folder / BASE_FOLDER, classes)
    return f"a peft adapter, with its base in {BASE_FOLDER}/ ({cause}) as {form}"


def _is_a(network: nn.Module, library: str, name: str) -> bool:
    return library in sys.modules and isinstance(network, getattr(sys.modules[library], name))


def _label(config: Any, classes: list[str]) -> None:
    if len(classes) == config.num_labels:
        config.id2label = dict(enumerate(classes))
        config.label2id = {name: number for number, name in enumerate(classes)}


def _reloaded(network: nn.Module, load: Callable[[], nn.Module]) -> tuple[list[str], str]:
    """The tensors in which what `load` gives differs, or else why it is another network."""
    silenced = logging.root.manager.disable
    logging.disable(logging.WARNING)  # They would report the new head that an adapter then fills.
    try:
        with seeded_torch(_UNUSUAL_SEED):
            again = load()
    except Exception as error:  # The libraries' errors have no common base.
        if ran_out_of_memory(error):
            raise
        return [], f"{type(error).__name__}: {error}".splitlines()[0][:200]
    finally:
        logging.disable(silenced)
    if not _are_alike(network, again):
        return [], "its layers are not those of its config"
    return _differences(network, again), ""


def _are_alike(network: nn.Module, other: nn.Module) -> bool:
    """Whether they have the same layers and shapes."""

    def outline(one: nn.Module) -> tuple[dict[str, str], dict[str, torch.Size]]:
        layers = {name: type(layer).__name__ for name, layer in one.named_modules()}
        return layers, {name: tensor.shape for name, tensor in _tensors(one).items()}

    return outline(network) == outline(other)


def _differences(network: nn.Module, other: nn.Module) -> list[str]:
    theirs = _tensors(other)
    return [n for n, t in _tensors(network).items() if not torch.equal(t.to(theirs[n]), theirs[n])]


def _tensors(network: nn.Module) -> State:
    return {
        name: value for name, value in network.state_dict().items() if isinstance(value, Tensor)
    }


def _save(tensors: State, file: Path) -> None:
    # Copies, since the format refuses tied weights, and `load_state_dict` wants both names.
    copies = {n: t.clone(memory_format=torch.contiguous_format) for n, t in tensors.items()}
    save_file(copies, file, {"format": "pt"})
