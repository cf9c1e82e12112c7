"""The usual augmentation of images, for many nodes' batches at once."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from airfl_lightning.core.errors import InputError
from airfl_lightning.data.arrays import DataArrays

_CHUNK_ENTRIES = 2**20


@dataclass(frozen=True, eq=False)
class CropAndFlip:
    """Torchvision's `RandomCrop(size, padding)` and `RandomHorizontalFlip()`.

    Attributes:
        black: One image of zeros, as it looks once it is scaled.
    """

    padding: int
    flips: bool
    black: Tensor

    def __call__(self, batch: Tensor, nodes: Iterable[tuple[np.random.Generator, int]]) -> Tensor:
        """A changed copy of `[samples, ..., H, W]`, given each node's generator and batch size."""
        pad, (height, width) = self.padding, batch.shape[-2:]
        ends = [2 * pad + 1, 2 * pad + 1, 1 + self.flips]
        draws = np.concatenate([rng.integers(ends, size=(count, 3)) for rng, count in nodes])
        images = batch.reshape(len(draws), -1, height, width)
        fill, result = self.black.reshape(-1, height, width)[:, :1, :1], torch.empty_like(images)
        size = max(1, _CHUNK_ENTRIES // images[0].numel())
        chunks = (t.split(size) for t in (images, result, torch.from_numpy(draws).to(batch.device)))
        for given, changed, drawn in zip(*chunks, strict=True):
            padded = fill.repeat(len(given), 1, height + 2 * pad, width + 2 * pad)
            padded[..., pad : pad + height, pad : pad + width] = given
            windows, (top, left, flip) = padded.unfold(2, height, 1).unfold(3, width, 1), drawn.T
            cropped = windows[torch.arange(len(given), device=batch.device), :, top, left]
            torch.where(flip.bool()[:, None, None, None], cropped.flip(-1), cropped, out=changed)
        return result.view(batch.shape)


def check_images(data: DataArrays, padding: int) -> None:
    """Refuse data that a crop or a flip would spoil."""
    option, shape = f"`random_{'crop' if padding else 'flip'}`", data.train_inputs.shape[1:]
    if data.input_kind in ("ids", "several") or len(shape) < 2 or shape[-1] <= 4:
        found = data.input_kind if data.input_kind in ("ids", "several") else f"shape {list(shape)}"
        raise InputError(f"{option} needs images of shape [C, H, W], but the inputs have {found}.")
    if padding >= min(shape[-2:]):
        raise InputError(f"{option} {padding} could move an image of {list(shape)} out of sight.")
    if sum(length > 1 for length in data.target_shape) > 1:
        raise InputError(
            f"{option} would move the images but not their targets, of shape "
            f"{list(data.target_shape)}. Move both in your Dataset's own transform."
        )
