"""A column of text, tokenised: with labels for a classifier, or without for a language model."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.files import located
from airfl_lightning.data.arrays import Keys
from airfl_lightning.data.hub import load_tokenizer
from airfl_lightning.data.parts import packed
from airfl_lightning.data.reading import Reading
from airfl_lightning.data.samples import Samples
from airfl_lightning.data.splits import Splits
from airfl_lightning.data.table_columns import Columns
from airfl_lightning.data.tables import Body
from airfl_lightning.data.targets import IGNORED
from airfl_lightning.data.text_files import open_texts

DEFAULT_MAX_TOKENS = 128
_OPTIONS = ("text", "tokenizer", "max_tokens", "label", "user", "header")


def read_texts(file: Path, reading: Reading) -> Splits:
    """The inputs are `input_ids` and `attention_mask`, padded to the longest text."""
    origin = f"`dataset` {file}"
    for_labels = () if reading.label is None else ("task", "decimal")
    reading.allow(
        "a column of text", "test_share", "split_seed", "pool_users", *for_labels, *_OPTIONS
    )
    if reading.tokenizer is None:
        raise InputError(
            "`text` needs `network` text_classifier or language_model, or else a `tokenizer` "
            "for a network of your own."
        )
    table, heading = open_texts(origin, file, reading)
    columns = Columns(origin, heading.names, reading)
    body = Body(table, heading, columns)
    texts = body.prose()
    users = body.names(columns.user[0]) if columns.user else None
    targets, task, label_notes = body.targets(reading.task) if columns.label else (None, "auto", [])
    inputs, notes, facts = _tokenised(texts, reading.tokenizer, reading.max_tokens)
    notes = [f"the text is {columns.title(columns.text)} (`text`)", *notes, *label_notes]
    if targets is None:
        # The first token has nothing to be predicted from, and a mean over no tokens is NaN.
        kept = inputs["attention_mask"].sum(axis=1) > 1
        if not kept.any():
            raise InputError(f"{origin}: no text has two tokens, so there is nothing to predict.")
        if not kept.all():
            notes.append(f"texts of one token are left out: {(~kept).sum():,}")
        inputs, users = inputs[kept], None if users is None else users[kept]
        targets = np.where(inputs["attention_mask"], inputs["input_ids"], IGNORED)
        task = "classification"
    keys = Keys("input_ids") if columns.label else Keys("input_ids", "labels", is_running_text=True)
    samples = Samples(inputs["input_ids"], targets, users, inputs, keys)
    reading = replace(reading, task=task, input_kind="ids")
    return Splits(origin, samples, None, reading, notes, facts=body.facts | facts)


def _tokenised(
    texts: list[str], name: str, max_tokens: int | None
) -> tuple[NDArray, list[str], dict[str, Any]]:
    """The inputs, a note on what was cut, and how to tokenise further texts."""
    tokenizer = load_tokenizer(name)
    fewest, most = tokenizer.num_special_tokens_to_add() + 1, tokenizer.model_max_length
    limit = max_tokens or min(DEFAULT_MAX_TOKENS, most)
    if not fewest <= limit <= most:
        bound = f"at least {fewest}" if limit < fewest else f"at most {most:,}"
        raise InputError(f"`max_tokens` must be {bound} for {name}, not {limit:,}.")
    one_more = tokenizer(texts, truncation=True, max_length=limit + 1)["input_ids"]
    cut = sum(len(ids) > limit for ids in one_more)
    call = {"padding": True, "truncation": True, "max_length": limit}
    encoded = tokenizer(texts, **call, return_attention_mask=True)
    parts = {key: np.array(encoded[key], np.int64) for key in ("input_ids", "attention_mask")}
    note = f"{cut:,} of {len(texts):,} texts are cut to {limit:,} tokens (`max_tokens`)"
    arguments = {"pad_token": tokenizer.pad_token, "padding_side": tokenizer.padding_side}
    facts = {"tokenizer": located(name), "tokenizer_args": arguments, "tokenizer_call": call}
    return packed(parts), [note] * bool(cut), facts
