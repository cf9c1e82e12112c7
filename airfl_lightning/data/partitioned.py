"""Loading a data set and sharing it out. Needs no Lightning, so `--help` can read its options."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from airfl_lightning.core import limits
from airfl_lightning.core.errors import InputError, SimulationError, check_count, check_number
from airfl_lightning.core.randomness import Stream, generator
from airfl_lightning.data.arrays import DataArrays, Keys, Layout, float_inputs, scaling
from airfl_lightning.data.augmentation import CropAndFlip, check_images
from airfl_lightning.data.holdout import give_to_server, hold_out_at_nodes
from airfl_lightning.data.layout import lay_out, lay_out_like, take_parts
from airfl_lightning.data.partitions import (
    Indices,
    Partitioner,
    ShardPartition,
    checked_split,
    split_by_user,
)
from airfl_lightning.data.parts import Inputs, are_images, arrays_of, to_tensors
from airfl_lightning.data.reading import ChannelAxis, Column, Columns, InputKind, Reading, TaskName
from airfl_lightning.data.shards import Shards
from airfl_lightning.data.sources import SAMPLE, Loaded, Source


@dataclass(frozen=True, eq=False)
class DataSummary:
    """What a run trains on.

    Attributes:
        dataset: The `dataset` value that names the data really used: never `auto`, and
            absolute for files. It is `in-memory` for data sets passed from Python.
        notice: One sentence that tells the user what is used.
        is_sample: Whether this is the embedded MNIST sample.
        input_shape: One sample's shape; `[C, H, W]` for images. Of several parts, the first's.
        num_classes: None unless the task is classification.
        num_outputs: The number of classes, or the width of any other target.
        shard_sizes: Training samples a node, `[K]`.
        label_counts: `[K, classes]`, or None unless each sample has one class.
        num_test: The number of test samples.
        fingerprint: A checksum of the inputs and targets, whatever the partition.
        task: classification, multilabel or regression.
        target_shape: One sample's targets' shape as it was stored; `()` for a class.
        is_redrawn: Whether the training items are random, and read anew for each batch.
    """

    dataset: str
    notice: str
    is_sample: bool
    input_shape: tuple[int, ...]
    num_classes: int | None
    num_outputs: int
    shard_sizes: NDArray[np.int64]
    label_counts: NDArray[np.int64] | None
    num_test: int
    fingerprint: str
    task: str = "classification"
    target_shape: tuple[int, ...] = ()
    is_redrawn: bool = False


class PartitionedData:
    """A data set shared out among the edge nodes.

    Args:
        dataset: auto (MNIST, or its embedded sample if MNIST cannot be had), mnist, mnist-sample,
            fashion-mnist, cifar10, the path of a table, an .npz or .json file or a folder of
            images, or the import path of your own Dataset class or function.
        dir: Folder in which data sets are looked for and downloads are kept. By default
            AIRFL_DATA_DIR, or else the user's cache folder.
        download: Whether a missing data set may be downloaded.
        num_nodes: Number of edge nodes, K.
        partition: How samples are shared out. By default one label-sorted shard a node.
        batch_size: Samples each node draws for a local step. By default its whole shard.
        standardise: Shift and scale inputs to zero mean and unit variance. Otherwise pixels lie
            between 0 and 1. A private run does so for built-in data only.
        dataset_args: Keyword arguments for your own Dataset class or function.
        seed: Seed of the partition and the mini-batches.
        validation: Hold this share of the training data out of the shards, and test on it
            instead of the test set. For tuning.
        input_kind: What your inputs are. Pixels are divided by 255, and ids reach the network
            as unscaled integers.
        channel_axis: Whether the channels of your samples come first or last.
        task: What your targets are for. Multilabel targets are rows of 0 and 1.
        label: The columns of a table, or keys of dict items, that hold the target. By default a
            table's column named label, or else its last. Columns are named, or counted from 1.
        features: Those that hold the input. By default all others of a table.
        ignore: Columns of a table to leave out.
        user: The column, key or .npz array of user ids. Each node then holds one user's samples.
        pool_users: Share the samples out by `partition`, whoever they belong to.
        random_crop: In each batch, pad every image with so many black pixels, and crop it back
            to its size at a random place. The usual value for CIFAR-10 is 4.
        random_flip: In each batch, mirror every image with probability one half.
        test_share: The share that becomes the test set, for data without one. By default 0.2.
        header: Whether a table has a row of names. By default that is told from its rows.
        decimal: A table's decimal mark.
        image_size: Scale and crop the images of a folder to squares of this side.
        one_hot: Columns of a table that hold categories. Each category becomes a feature.
        split_seed: Seed of a test set that is drawn from the data, 0 by default. If set, it also
            takes the place of the run's seed in your own Dataset class or function.
        node_holdout: Each node keeps this share of its samples out of training, and is also
            tested on them.
        trusted: So many training samples, drawn at random, belong to the server and to no node.
        text: The column of a CSV or JSON Lines file that holds text. With `label` it is
            classified, and without, each next token is predicted.
        tokenizer: For a network of your own, the model whose tokenizer reads the text: its name
            on the Hugging Face Hub, or a folder.
        max_tokens: Longer texts are cut to so many tokens. By default 128.
    """

    def __init__(
        self,
        dataset: str = "auto",
        dir: str | None = None,
        download: bool = True,
        num_nodes: int = 20,
        partition: Partitioner | None = None,
        batch_size: int | None = None,
        standardise: bool = True,
        dataset_args: dict[str, Any] | None = None,
        seed: int = 0,
        validation: float | None = None,
        *,
        input_kind: InputKind = "auto",
        channel_axis: ChannelAxis = "auto",
        task: TaskName = "auto",
        label: Columns = None,
        features: Columns = None,
        ignore: Columns = None,
        user: Column | None = None,
        pool_users: bool = False,
        random_crop: int = 0,
        random_flip: bool = False,
        test_share: float | None = None,
        header: bool | None = None,
        decimal: Literal["auto", "point", "comma"] = "auto",
        image_size: int | None = None,
        one_hot: Columns = None,
        split_seed: int | None = None,
        node_holdout: float | None = None,
        trusted: int | None = None,
        text: Column | None = None,
        tokenizer: str | None = None,
        max_tokens: int | None = None,
    ) -> None:
        super().__init__()
        check_count("num_nodes", num_nodes)
        limits.NODES.check("num_nodes", num_nodes)
        check_count("seed", seed, minimum=0)
        if batch_size is not None:
            check_count("batch_size", batch_size)
        if validation is not None:
            check_number("validation", validation, above=0, below=1)
        if trusted is not None:
            check_count("trusted", trusted)
        if node_holdout is not None:
            check_number("node_holdout", node_holdout, above=0, below=1)
        check_count("random_crop", random_crop, minimum=0)
        flags = {"download": download, "standardise": standardise, "random_flip": random_flip}
        for name, flag in flags.items():
            if not isinstance(flag, bool):
                raise InputError(f"`{name}` must be true or false, not {flag!r}.")
        if partition is not None and not isinstance(partition, Partitioner):
            raise InputError(f"`partition` must be a Partitioner object, not {partition!r}.")
        self.num_nodes = num_nodes
        self.partition = ShardPartition() if partition is None else partition
        self.batch_size = batch_size
        self.standardise = standardise
        self.random_crop, self.random_flip = random_crop, random_flip
        self.seed = seed
        reading = Reading(
            *(input_kind, channel_axis, task, label, features, ignore, user, pool_users),
            *(test_share, header, decimal, image_size, one_hot, split_seed),
            *(text, tokenizer, max_tokens),
        )
        self._source = Source(dataset, dir, download, dataset_args, seed, validation, reading)
        self._loaded: Loaded | None = None
        self._corrections: dict[str, Any] = {}
        self._summary: DataSummary | None = None
        self._parts: list[Indices] = []
        self._is_private = False
        self._node_holdout, self._trusted = node_holdout, trusted
        self._at_server: Indices | None = None
        self._held_out: list[Indices] = []

    def keep_private(self) -> None:
        """Scale by no figure of the nodes' data, since one node's data would move all inputs."""
        self._is_private = True
        if self._summary is not None and self._loaded is not None:
            self._summary = self._summarise(self._loaded)

    @property
    def has_drawn_test_set(self) -> bool:
        """Whether the test set is a share of data that came without one."""
        return self._held().has_drawn_test_set

    @property
    def withholds_scaling(self) -> bool:
        """Whether privacy changes how the inputs are scaled."""
        return self._withholds_scaling(self._held().arrays)

    def _withholds_scaling(self, arrays: DataArrays) -> bool:
        is_measured = arrays.conventional_moments is None
        is_scaled = self.standardise and arrays.input_kind in ("pixels", "features")
        return self._is_private and is_scaled and is_measured

    def describe(self) -> DataSummary:
        """Load and partition the data, once. Needs no Trainer and builds no float copy."""
        if self._summary is None:
            self._loaded = self._source.load()
            self._parts = self._split(self._loaded.arrays)
            if self._trusted is not None:
                rng = generator(self.seed, Stream.TRUSTED)
                self._parts, self._at_server = give_to_server(self._parts, self._trusted, rng)
            if self._node_holdout is not None:
                rng = generator(self.seed, Stream.NODE_HOLDOUT)
                self._parts, self._held_out = hold_out_at_nodes(
                    self._parts, self._node_holdout, rng
                )
            self._summary = self._summarise(self._loaded)
            # Loading again must find this data, even if MNIST has appeared since a fallback.
            self._source.dataset = self._loaded.dataset
        return self._summary

    @property
    def layout(self) -> Layout | None:
        """How a user's own inputs were taken. None for built-in data."""
        return self._held().arrays.layout

    @property
    def item_keys(self) -> Keys:
        """What dict items call their input and their target."""
        return self._held().arrays.keys

    @property
    def parts(self) -> tuple[str, ...]:
        """The names of what a network may take in place of the inputs."""
        offered = self._held().arrays.train_parts
        return () if offered is None else offered.dtype.names or ()

    @property
    def usable_parts(self) -> tuple[str, ...]:
        """Those of `parts` that hold numbers of one shape."""
        offered = self._held().arrays.train_parts
        return () if offered is None else tuple(name for name in self.parts if offered[name].size)

    @property
    def main_part(self) -> str | None:
        """The one of `parts` that is the input unless the network asks for more."""
        arrays = self._held().arrays
        if arrays.train_parts is None or arrays.input_kind == "several":
            return None
        first = self.parts[0]
        return first if arrays.train_parts[first].size == arrays.train_inputs.size else None

    def preprocessing(self) -> dict[str, Any]:
        """How a stored sample becomes the network's input, and what the outputs stand for."""
        summary, arrays = self.describe(), self._held().arrays
        kind, inputs = arrays.input_kind, arrays.train_inputs
        found: dict[str, Any] = {"task": summary.task, "input_kind": kind}
        if kind == "several":
            parts = arrays_of(inputs, "input")
            found["input_shapes"] = {name: a.shape[1:] for name, a in parts.items()}
            found["divide_by"] = {name: 255 if are_images(a) else 1 for name, a in parts.items()}
        else:
            found["input_shape"] = inputs.shape[1:]
        if kind in ("pixels", "features"):
            mean, std = self._moments(arrays) or (np.zeros(1), np.ones(1))
            found["channel_axis"] = arrays.layout.change if arrays.layout else "none"
            found["divide_by"] = 255 if kind == "pixels" else 1
            found |= {"mean": mean.tolist(), "std": std.tolist()}
        found |= arrays.facts
        if summary.label_counts is None:
            found.pop("class_names", None)
        else:  # The last classes may be in a test set that `validation` has replaced.
            names = found.get("class_names") or map(str, range(summary.num_outputs))
            found["class_names"] = list(names)[: summary.num_outputs]
        return found

    def correct(self, guess: dict[str, Any]) -> None:
        """Take the inputs as suits the network: as in one of `layout.others`, or some `parts`."""
        loaded = self._held()
        shape = self.describe().input_shape
        self._corrections |= guess
        self._loaded = self._corrected(loaded, self._corrections)
        self._summary = self._summarise(self._loaded)
        if "parts" in guess:  # The network was built for this shape, and is so again on loading.
            self._summary = replace(self._summary, input_shape=shape)

    def examples(
        self, count: int, dtype: torch.dtype = torch.float32, guess: dict[str, Any] | None = None
    ) -> Inputs:
        """The first few training inputs as the network gets them, or would after `correct`."""
        loaded = self._corrected(self._held(), self._corrections | guess) if guess else self._held()
        stored = loaded.arrays.train_inputs
        return self._inputs(loaded.arrays, stored, np.arange(count) % len(stored), "cpu", dtype)

    def example_targets(self, count: int) -> Tensor:
        """The targets of `examples`."""
        stored = self._held().arrays.train_targets
        return torch.from_numpy(stored[np.arange(count) % len(stored)])

    def extreme_ids(self) -> list[Inputs]:
        """Batches of two inputs, which hold the least and the greatest of any ids."""
        arrays = self._held().arrays
        if arrays.input_kind not in ("ids", "several"):
            return []
        batches = []
        for stored in (arrays.train_inputs, arrays.test_inputs):
            for ids in arrays_of(stored).values():
                if ids.dtype.kind in "iu" or arrays.input_kind == "ids":
                    rows = np.array([ids.argmin(), ids.argmax()]) // ids[0].size
                    batches.append(self._inputs(arrays, stored, rows, "cpu", torch.float32))
        return batches

    def shards(
        self, nodes: range, device: torch.device | str = "cpu", dtype: torch.dtype = torch.float32
    ) -> Shards:
        """The given consecutive nodes' samples and the test set, as tensors on `device`."""
        if nodes.step != 1 or not 0 <= nodes.start < nodes.stop <= self.num_nodes:
            raise InputError(f"{nodes} is not a block of the {self.num_nodes} nodes.")
        summary, arrays = self.describe(), self._held().arrays
        rows = np.concatenate(self._parts[nodes.start : nodes.stop])

        def targets(values: NDArray, device: torch.device | str = device) -> Tensor:
            kind = dtype if summary.num_classes is None else torch.int64
            return torch.tensor(values, dtype=kind, device=device)

        inputs: Inputs
        scale = None
        if self.batch_size and arrays.input_kind == "pixels" and arrays.train_inputs.itemsize == 1:
            # Bytes are a quarter of the memory, and quicker to draw from than floats.
            inputs = torch.from_numpy(arrays.train_inputs.take(rows, axis=0)).to(device)
            scale = scaling(self._moments(arrays), device, dtype, are_pixels=True)
        else:
            inputs = self._inputs(arrays, arrays.train_inputs, rows, device, dtype)
        shards = Shards(
            nodes,
            summary.shard_sizes,
            inputs,
            targets(arrays.train_targets[rows]),
            self._inputs(arrays, arrays.test_inputs, np.arange(summary.num_test), device, dtype),
            targets(arrays.test_targets),
            self.batch_size,
            self.seed,
            scale,
        )
        convert, model = self._converter(arrays, "cpu", dtype), arrays.train_inputs[:1].copy()
        if self.random_crop or self.random_flip:
            black = convert(np.zeros_like(model), np.arange(1))[0].to(device)
            shards.augment = CropAndFlip(self.random_crop, self.random_flip, black)
        if (redraw := arrays.redraw) and (layout := arrays.layout):

            def drawn(chosen: Indices) -> tuple[Inputs, Tensor]:
                inputs, parts, values = redraw(rows[chosen])
                stored = lay_out_like(model, layout, inputs, parts)
                return convert(stored, np.arange(len(chosen))), targets(values, "cpu")

            shards.redraw = drawn

        def aside(parts: list[Indices], holders: range) -> Shards:
            rows = np.concatenate(parts[holders.start : holders.stop])
            return Shards(
                holders,
                np.array([len(part) for part in parts]),
                self._inputs(arrays, arrays.train_inputs, rows, device, dtype),
                targets(arrays.train_targets[rows]),
                shards.test_inputs,
                shards.test_targets,
            )

        if self._held_out:
            shards.held_out = aside(self._held_out, nodes)
        if self._at_server is not None:
            shards.trusted = aside([self._at_server], range(1))
        return shards

    def _held(self) -> Loaded:
        fingerprint = self.describe().fingerprint
        if self._loaded is None:
            loaded = self._corrected(self._source.load(), self._corrections)
            if loaded.arrays.fingerprint != fingerprint:
                raise SimulationError(f"{self._source.dataset} has changed since it was read.")
            self._loaded = loaded
        return self._loaded

    def _corrected(self, loaded: Loaded, corrections: dict[str, Any]) -> Loaded:
        if not corrections:
            return loaded
        stated = {name: value for name, value in corrections.items() if name != "parts"}
        reading, arrays = replace(self._source.reading, **stated), loaded.arrays
        if "parts" in corrections:
            arrays = take_parts(arrays, corrections["parts"])
        return replace(loaded, arrays=lay_out(arrays, reading.input_kind, reading.channel_axis))

    def _inputs(
        self,
        arrays: DataArrays,
        stored: NDArray,
        rows: Indices,
        device: torch.device | str,
        dtype: torch.dtype,
    ) -> Inputs:
        return self._converter(arrays, device, dtype)(stored, rows)

    def _converter(
        self, arrays: DataArrays, device: torch.device | str, dtype: torch.dtype
    ) -> Callable[[NDArray, Indices], Inputs]:
        """From stored inputs and some rows to tensors. It keeps none of `arrays` alive."""
        kind = arrays.input_kind
        if kind == "several":
            return lambda stored, rows: to_tensors(stored[rows], device, dtype)
        if kind == "ids":
            return lambda stored, rows: torch.from_numpy(stored[rows].astype(np.int64)).to(device)
        moments = self._moments(arrays)
        return lambda stored, rows: float_inputs(
            stored, rows, moments, device, dtype, kind == "pixels"
        )

    def _moments(self, arrays: DataArrays) -> tuple[NDArray, NDArray] | None:
        if self._withholds_scaling(arrays):
            return self._held().public_moments
        return arrays.moments if self.standardise else None

    def _keeps_users(self, arrays: DataArrays) -> bool:
        is_default = type(self.partition) is ShardPartition and self.partition.per_node == 1
        return arrays.train_users is not None and is_default and not self._source.reading.pool_users

    def _split(self, arrays: DataArrays) -> list[Indices]:
        if arrays.train_users is not None and self._keeps_users(arrays):
            return split_by_user(arrays.train_users, self.num_nodes)
        rng = generator(self.seed, Stream.PARTITION)
        targets = arrays.train_targets
        if arrays.num_classes is not None and targets.ndim > 1:
            # A partition takes one class a sample: here its first that counts.
            targets = targets[np.arange(len(targets)), (targets >= 0).argmax(axis=1)].clip(0)
        return checked_split(self.partition, targets, self.num_nodes, rng)

    def _summarise(self, loaded: Loaded) -> DataSummary:
        if self.random_crop or self.random_flip:
            check_images(loaded.arrays, self.random_crop)
        for name, value in self._corrections.items():
            if name != "parts":  # The layout's own note names them.
                loaded = loaded.noting(f"`{name}` is taken as {value}, to suit the network")
        if self._withholds_scaling(loaded.arrays) and loaded.public_moments is None:
            loaded = loaded.noting("the run is private, so the inputs are not standardised")
        if (users := loaded.arrays.train_users) is not None:
            fate = "pooled and shared out by `partition`"
            if self._keeps_users(loaded.arrays):
                is_one_each = users.max() + 1 == self.num_nodes
                fate = "one to a node" if is_one_each else "dealt whole to `num_nodes` nodes"
            loaded = loaded.noting(f"the {users.max() + 1:,} users are {fate}")
        return _summarise(loaded, self._parts)


def _summarise(loaded: Loaded, parts: list[Indices]) -> DataSummary:
    arrays = loaded.arrays
    classes, targets = arrays.num_classes, arrays.train_targets
    sizes = np.array([len(part) for part in parts], np.int64)
    counts = None
    if classes is not None and targets.ndim == 1:
        counts = np.stack([np.bincount(targets[part], minlength=classes) for part in parts])
    return DataSummary(
        dataset=loaded.dataset,
        notice=loaded.notice,
        is_sample=loaded.dataset == SAMPLE,
        input_shape=next(iter(arrays_of(arrays.train_inputs).values())).shape[1:],
        num_classes=classes,
        num_outputs=targets.shape[1] if classes is None else classes,
        shard_sizes=sizes,
        label_counts=counts,
        num_test=len(arrays.test_targets),
        fingerprint=arrays.fingerprint,
        task=arrays.task,
        target_shape=arrays.target_shape,
        is_redrawn=arrays.redraw is not None,
    )
