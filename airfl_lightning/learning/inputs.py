"""Letting the network settle what the data leaves open: its parts, dtype, ids and channels."""

import inspect
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Literal

import torch
from torch import Tensor, nn

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.seeding import seeded_torch
from airfl_lightning.data import FederatedData
from airfl_lightning.data.parts import is_tuple
from airfl_lightning.data.reading import some
from airfl_lightning.learning.calls import LABELS, Call, member
from airfl_lightning.learning.modules import device_of
from airfl_lightning.learning.trials import Trial, Watch

# A value to recognise the input by, through any slicing and reshaping. As an id it is 0.
_MARK = 0.8125
_CASTS = ("long", "int", "short", "byte", "to", "type", "type_as", "as_tensor", "tensor")
#: A correction of the data's guesses, and how the network is then called.
_Way = tuple[dict[str, Any], Call]


def match_inputs(network: nn.Module, data: FederatedData, may_give_loss: bool) -> Call:
    """The first way of giving the data that the network runs on. The data is corrected to it."""
    layout, ways = data.layout, list(_ways(network, data))
    own_dtypes = [t.dtype for t in (*network.parameters(), *network.buffers())]
    dtypes = dict.fromkeys(d for d in own_dtypes if d.is_floating_point and d != torch.float32)
    names, takes_any = _parameters(network)
    label_shape, targets = None, data.example_targets(2)
    if may_give_loss and data.item_keys.label == LABELS and (LABELS in names or takes_any):
        label_shape = data.describe().target_shape
    outcomes = []
    for guess, call in ways:
        try:
            examples = data.examples(2, guess=guess)
        except InputError:  # The user's statements rule this way out.
            continue
        for dtype in (None, *dtypes):
            typed = replace(call, dtype=dtype, label_shape=label_shape)
            outcome = _try(Trial(network, examples, targets, typed))
            # Going on without labels that it asks for could train a language model to copy.
            may_refuse_them = label_shape is not None and LABELS not in names
            if outcome == "no loss" or (outcome == "fails" and may_refuse_them):
                typed = replace(typed, label_shape=None)
                outcome = _try(Trial(network, examples, targets, typed))
            outcomes.append(outcome)
            if outcomes[-1] == "runs" or (outcomes[-1] == "casts" and layout is None):
                return _settle(network, data, guess, typed)
    if "casts" in outcomes and layout and (data.standardise or layout.kind == "pixels"):
        raise InputError(
            "`network` turns its inputs into integers, but they are scaled. Set `input_kind` to "
            "ids, or to features with `standardise` false."
        )
    # What fails in every way is reported by the next trial, in the likeliest.
    guess, call = ways[0]
    return _settle(
        network, data, guess, replace(call, label_shape=label_shape) if LABELS in names else call
    )


def _ways(network: nn.Module, data: FederatedData) -> Iterator[_Way]:
    """The ways to give the data, the likeliest first."""
    parts, main = data.parts, data.main_part
    names, takes_any = _parameters(network)
    has_one_tensor = data.layout is None or data.layout.kind != "several"
    if parts and is_tuple(parts):
        for call in (Call(), Call(positional=tuple(range(len(parts))))):
            if _accepts(network, len(call.positional) or 1):
                yield {"parts": parts}, call
    elif parts:
        asked = tuple(key for key in parts if key in names or (takes_any and _is_companion(key)))
        if main and set(asked) - {main}:
            asked = tuple(key for key in asked if key != main)
            if main in names or takes_any:
                yield {"parts": (main, *asked)}, Call(named=(main, *asked))
            if main not in names:
                yield {"parts": (main, *asked)}, Call((main,), asked)
            return  # The main part alone would run too, without its mask.
        if asked == parts or (asked and not has_one_tensor):
            yield {"parts": asked}, Call(named=asked)
        elif takes_any and not has_one_tensor:
            yield {}, Call(named=data.usable_parts)
    key = data.item_keys.input if has_one_tensor else None
    calls = [Call(named=(key,)) if key and key in names[1:] else Call()]
    if key and takes_any and key not in names:
        calls.append(Call(named=(key,)))
    for call in calls:
        yield from ((guess, call) for guess in ({}, *(data.layout.others if data.layout else ())))
    if parts and has_one_tensor and not is_tuple(parts):
        yield {"parts": data.usable_parts}, Call()


def _settle(network: nn.Module, data: FederatedData, guess: dict[str, Any], call: Call) -> Call:
    names, _ = _parameters(network)
    given = call.positional + call.named
    if data.main_part and "parts" not in guess:
        given = (data.main_part,)
    names = [name for name in names if name != LABELS]
    masks = [key for key in data.parts if "mask" in key.lower() and key not in given]
    if masks and given and (unfilled := [name for name in names[1:] if name not in given]):
        raise InputError(
            f"The items hold {some(masks)}, but `network` has no argument of that name; it has "
            f"{some(unfilled)}. Give the key and the argument one name, or leave the key out "
            "with `features`."
        )
    if guess:
        data.correct(guess)
    return call


def _is_companion(key: str) -> bool:
    """Whether a tokenizer or an image processor would give this key, to go with the input."""
    return "mask" in key.lower() or key.endswith("_ids")


def _signature(network: nn.Module) -> inspect.Signature:
    if isinstance(network, torch.jit.ScriptModule):
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        arguments = network.forward.schema.arguments[1:]  # type: ignore[attr-defined]
        return inspect.Signature([inspect.Parameter(a.name, kind, default=None) for a in arguments])
    return inspect.signature(network.forward)


def _parameters(network: nn.Module) -> tuple[list[str], bool]:
    """The names of `forward`'s arguments, and whether it takes any other name."""
    found = _signature(network).parameters.values()
    names = [p.name for p in found if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    return names, any(p.kind is p.VAR_KEYWORD for p in found)


def _accepts(network: nn.Module, count: int) -> bool:
    try:
        _signature(network).bind(*range(count))
    except TypeError:
        return False
    return True


def _try(trial: Trial) -> Literal["runs", "casts", "no loss", "fails"]:
    device, examples = device_of(trial.network), trial.samples
    batches = [examples]
    if isinstance(examples, Tensor):  # Real samples come second, for a network that needs them.
        batches.insert(0, torch.full_like(examples, _MARK if examples.is_floating_point() else 1))
    for batch in batches:
        try:
            arguments = replace(trial, samples=batch).arguments()
            network = trial.copy(training=False)
            with torch.no_grad(), seeded_torch(0, device), Watch(_casts_the_mark) as watch:
                result = trial.call.result(network, arguments)
        except Exception:  # The user's network can fail in any way.
            continue
        if trial.call.label_shape is not None and member(result, "loss") is None:
            return "no loss"
        return "casts" if watch.has_seen else "runs"
    return "fails"


def _casts_the_mark(name: str, arguments: Any, result: Any) -> bool:
    if name not in _CASTS or not (isinstance(result, Tensor) and isinstance(arguments[0], Tensor)):
        return False
    is_whole = not (result.is_floating_point() or result.is_complex() or result.dtype == torch.bool)
    return is_whole and bool((arguments[0] == _MARK).all())
