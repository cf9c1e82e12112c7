"""Pretrained networks of `transformers` and `timm`: trained whole, at the head, or with LoRA."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from airfl_lightning.core import limits
from airfl_lightning.core.errors import InputError, check_count, check_number
from airfl_lightning.data.hub import load_tokenizer, loading, model_folder
from airfl_lightning.data.layout import image_shape


def text_classifier(
    num_outputs: int,
    base: str,
    freeze_body: bool = False,
    lora_rank: int | None = None,
    lora_targets: list[str] | None = None,
    freeze_lora_a: bool = False,
) -> nn.Module:
    """A `transformers` model with a head for the labels of a column of text.

    Args:
        base: The pretrained model: its name on the Hugging Face Hub, or a folder.
        freeze_body: Train the head alone.
        lora_rank: Freeze the body, and train LoRA factors of this rank and the head.
        lora_targets: Names of the layers that get factors. By default the body's linear layers.
        freeze_lora_a: Train only LoRA's second factor, so that averaging it is exact.
    """
    lora = _lora(lora_rank, lora_targets, freeze_lora_a, freeze_body)
    is_frozen = freeze_body or bool(lora)
    # GPT-2 classifies a text by its last token, and needs this to tell that from padding.
    pad = load_tokenizer(base, "base").pad_token_id
    settings = {"num_labels": num_outputs, "problem_type": None, "pad_token_id": pad}
    network, new = _transformer("AutoModelForSequenceClassification", base, is_frozen, settings)
    body = network.base_model
    head = [name for name, part in network.named_children() if part is not body and _weights(part)]
    pooler = f"{network.base_model_prefix}.pooler"
    if any(name.startswith(pooler) for name in new):  # A masked language model comes without.
        head.append(pooler)
    _require_loaded(base, [name for name in new if not _is_within(name, head)])
    return _adapted(network, base, head, is_frozen, lora and {**lora, "task_type": "SEQ_CLS"})


def language_model(
    base: str,
    lora_rank: int | None = None,
    lora_targets: list[str] | None = None,
    freeze_lora_a: bool = False,
) -> nn.Module:
    """A `transformers` model that predicts each next token of a column of text.

    Args:
        base: The pretrained model: its name on the Hugging Face Hub, or a folder.
        lora_rank: Freeze the model, and train LoRA factors of this rank.
        lora_targets: Names of the layers that get factors. By default the body's linear layers.
        freeze_lora_a: Train only LoRA's second factor, so that averaging it is exact.
    """
    lora = _lora(lora_rank, lora_targets, freeze_lora_a)
    network, new = _transformer("AutoModelForCausalLM", base, bool(lora), {})
    network.config.use_cache = False
    with torch.no_grad():
        first, second = (network(torch.tensor([[1, last]])).logits[0, 0] for last in (2, 3))
    if not torch.allclose(first, second, rtol=1e-5, atol=1e-6):
        raise InputError(
            f"`base` {base} sees the tokens that it should predict, as BERT does. "
            "language_model needs a causal model, such as distilbert/distilgpt2."
        )
    _require_loaded(base, new)
    return _adapted(network, base, [], bool(lora), lora and {**lora, "task_type": "CAUSAL_LM"})


def image_classifier(
    input_shape: tuple[int, ...],
    num_outputs: int,
    base: str,
    freeze_body: bool = False,
    image_size: int | None = None,
    lora_rank: int | None = None,
    lora_targets: list[str] | None = None,
    freeze_lora_a: bool = False,
) -> nn.Module:
    """A `timm` model with a new head. It resizes and normalises the images as in its pretraining.

    Args:
        base: The pretrained model: its name on the Hugging Face Hub, or a folder.
        freeze_body: Train the head alone.
        image_size: The side that images are resized to. By default that of its pretraining.
        lora_rank: Freeze the body, and train LoRA factors of this rank and the head.
        lora_targets: Names of the layers that get factors. By default the body's linear layers
            and convolutions.
        freeze_lora_a: Train only LoRA's second factor, so that averaging it is exact.
    """
    lora = _lora(lora_rank, lora_targets, freeze_lora_a, freeze_body)
    if image_size is not None:
        check_count("image_size", image_size)
        check_number("image_size", image_size, at_most=2**11)
    colours, _, _ = image_shape("image_classifier", input_shape)
    with loading("base", base):
        source = f"local-dir:{model_folder('base', base)}"
        import timm

        size = dict.fromkeys(("input_size", "test_input_size"), (3, image_size, image_size))
        has_memory = torch.get_default_device().type != "meta"
        network: Any = timm.create_model(
            source, has_memory, pretrained_cfg_overlay=size if image_size else None
        )
        network.reset_classifier(num_outputs)
        expected = timm.data.resolve_model_data_config(network)
    channels = expected["input_size"][0]
    if colours not in (1, channels):
        raise InputError(
            f"`base` {base} takes images of {channels} channels or grey ones, but these have "
            f"{colours}."
        )
    network.register_forward_pre_hook(_Prepare(channels, timm.data.create_transform(**expected)))
    classifier = network.get_classifier()
    layers = classifier if isinstance(classifier, tuple) else (classifier,)
    head = [name for name, part in network.named_modules() if part in layers]
    return _adapted(network, base, head, freeze_body or bool(lora), lora)


class _Prepare:
    """Resizes a batch only when it is used, so that the stored images stay small."""

    def __init__(self, channels: int, transform: Callable[[Tensor], Tensor]) -> None:
        self._channels, self._transform = channels, transform

    def __call__(self, _: nn.Module, arguments: tuple[Tensor]) -> Tensor:
        return self._transform(arguments[0].expand(-1, self._channels, -1, -1))


def _lora(
    rank: int | None, targets: list[str] | None, freezes_a: bool, head_alone: bool = False
) -> dict[str, Any]:
    """The checked options, which are none without a rank."""
    if rank is None:
        if targets is not None or freezes_a:
            idle = "freeze_lora_a" if freezes_a else "lora_targets"
            raise InputError(f"`{idle}` would have no effect without `lora_rank`.")
        return {}
    if head_alone:
        raise InputError("`freeze_body` trains the head alone, so give that or `lora_rank`.")
    check_count("lora_rank", rank)
    limits.NETWORK_WIDTH.check("lora_rank", rank)
    if targets == []:
        raise InputError("`lora_targets` must name at least one layer.")
    return {"r": rank, "lora_alpha": rank, "target_modules": targets, "freezes_a": freezes_a}


def _transformer(
    kind: str, base: str, is_frozen: bool, settings: dict[str, Any]
) -> tuple[Any, list[str]]:
    """The model, and the names of the weights that its files do not hold."""
    with loading("base", base):
        folder = model_folder("base", base)
        import transformers

        with _quiet():  # Its report of new weights is checked by the callers.
            network, report = getattr(transformers, kind).from_pretrained(
                folder,
                dtype="auto" if is_frozen else torch.float32,
                trust_remote_code=False,
                use_kernels=False,  # Or on a GPU it fetches code from the Hub to run.
                ignore_mismatched_sizes=True,
                output_loading_info=True,
                **settings,
            )
    network.name_or_path = network.config.name_or_path = base  # For an adapter's own config.
    return network, [*report["missing_keys"], *(name for name, *_ in report["mismatched_keys"])]


@contextmanager
def _quiet() -> Iterator[None]:
    from transformers.utils import logging

    verbosity = logging.get_verbosity()
    logging.set_verbosity_error()
    hook = logging.set_tqdm_hook(lambda bar, args, kwargs: bar(*args, **kwargs | {"disable": True}))
    try:
        yield
    finally:
        logging.set_verbosity(verbosity)
        logging.set_tqdm_hook(hook)


def _require_loaded(base: str, new: list[str]) -> None:
    if new:
        raise InputError(f"`base` {base} lacks weights that this network needs, as {min(new)}.")


def _adapted(
    network: Any, base: str, head: list[str], is_frozen: bool, lora: dict[str, Any]
) -> nn.Module:
    """A frozen body keeps its statistics. Without LoRA it has no dropout either."""
    network.requires_grad_(not is_frozen).train(bool(lora) or not is_frozen)
    for layer in network.modules():
        if is_frozen and hasattr(layer, "running_mean"):
            layer.eval()
    for layer in map(network.get_submodule, head):
        if _weights(layer)[0].dtype != torch.float32:  # Half precision rounds small steps away.
            layer.float().register_forward_pre_hook(_in_own_precision)
        layer.requires_grad_().train()
    if not lora:
        return network
    with loading("base", base):
        import peft

        freezes_a = lora.pop("freezes_a")
        lora["target_modules"] = _targets(network, head, lora["target_modules"])
        lora["fan_in_fan_out"] = any(map(_is_transposed, network.modules()))
        network = peft.get_peft_model(network, peft.LoraConfig(**lora, modules_to_save=head))
    for name, weight in network.named_parameters():
        if freezes_a and "lora_A" in name.split("."):
            weight.requires_grad_(False)
    return network


def _targets(network: nn.Module, head: list[str], wanted: list[str] | None) -> list[str]:
    """peft would pass over a misspelt name, as long as another one matches."""
    output = getattr(network, "get_output_embeddings", lambda: None)()
    layers = [
        name
        for name, layer in network.named_modules()
        if isinstance(layer, nn.Linear | nn.Conv2d) or _is_transposed(layer)
        if getattr(layer, "groups", 1) == 1 and layer is not output and not _is_within(name, head)
    ]
    for name in wanted or ():
        if not any(f".{layer}".endswith(f".{name}") for layer in layers):
            known = ", ".join(dict.fromkeys(layer.rpartition(".")[2] for layer in layers))
            raise InputError(f"`lora_targets` {name!r} is no layer of the body. It has {known}.")
    return wanted or layers


def _is_transposed(layer: nn.Module) -> bool:
    """Whether it is GPT-2's kind of linear layer."""
    return type(layer).__name__ == "Conv1D"


def _weights(layer: nn.Module) -> list[nn.Parameter]:
    return list(layer.parameters())


def _is_within(name: str, parts: list[str]) -> bool:
    return any(f"{name}.".startswith(f"{part}.") for part in parts)


def _in_own_precision(layer: nn.Module, arguments: tuple[Tensor]) -> Tensor:
    return arguments[0].to(_weights(layer)[0].dtype)
