"""How far the product of LoRA's averaged factors is from the average of their products."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from torch import Tensor, nn

from airfl_lightning.learning.model import FederatedModel
from airfl_lightning.learning.reporting import publish


class Adapter(NamedTuple):
    """The names of one layer's factors. The layer adds `scale * B @ A` to its weight."""

    b: str
    a: str
    scale: float


class LoraError(Callback):
    """Logs the error of averaging the factors of a `peft` network, and nothing for any other.

    The nodes' factors are taken after their local steps and before the channel. `lora_error` is
    the Frobenius norm, over all layers, of mean(B A) - mean(B) mean(A). `lora_relative_error`
    divides it by the norm of the round's change of mean(B) mean(A).
    """

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        assert isinstance(pl_module, FederatedModel)
        self._adapters = list(adapters_in(pl_module.replicas.template))
        self._figures: dict[str, float] = {}

    def on_after_backward(self, trainer: Trainer, model: LightningModule) -> None:
        assert isinstance(model, FederatedModel)
        sizes = model.cohort.weights if model.cohort else model.node_weights
        if not (self._adapters and len(sizes)):
            return
        shares = torch.tensor(sizes / sizes.sum(), device=model.device)
        lr, weights = model.recipe.lr_at(model.global_step + 1), model.replicas.weights

        def factor(name: str) -> tuple[Tensor, Tensor]:
            """Before and after the local steps."""
            if name not in weights:
                frozen = model.replicas.template.get_parameter(name).detach().double().flatten(1)
                return frozen[None], frozen[None]
            rows, gradient = weights[name].detach().double().flatten(2), weights[name].grad
            after = rows if gradient is None else rows - lr * gradient.double().flatten(2)
            return model.shard.gather(rows), model.shard.gather(after)

        error = change = 0.0
        for b, a, scale in self._adapters:
            own_error, own_change = squared_norms(shares, *factor(b), *factor(a))
            error, change = error + scale**2 * own_error, change + scale**2 * own_change
        self._figures = {"lora_error": math.sqrt(error)}
        if change:
            self._figures["lora_relative_error"] = math.sqrt(error / change)

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        figures, self._figures = self._figures, {}
        if figures:
            publish(trainer, trainer.global_step, figures)


def adapters_in(network: nn.Module) -> Iterator[Adapter]:
    """The active adapters of linear, convolutional and embedding layers."""
    layer: Any
    for path, layer in network.named_modules():
        if not hasattr(layer, "lora_embedding_A"):
            continue
        for name in layer.active_adapters:
            if name in layer.lora_A:
                b, a = (f"{path}.lora_{factor}.{name}.weight" for factor in "BA")
                yield Adapter(b, a, layer.scaling[name])
            elif name in layer.lora_embedding_A:
                b, a = (f"{path}.lora_embedding_{factor}.{name}" for factor in "BA")
                yield Adapter(b, a, layer.scaling[name])


def squared_norms(
    shares: Tensor, old_b: Tensor, b: Tensor, old_a: Tensor, a: Tensor
) -> tuple[float, float]:
    """Of the error of averaging, and of the change of the averages' product.

    B is `[nodes, out, rank]` and A `[nodes, rank, in]`, with one row for a factor that all share.
    """

    def mean(rows: Tensor) -> Tensor:
        return rows[0] + torch.tensordot(shares, rows - rows[0], 1) if len(rows) > 1 else rows[0]

    b_mean, a_mean, old_b_mean, old_a_mean = map(mean, (b, a, old_b, old_a))
    change = _squared_norm_of_sum(
        torch.stack([b_mean - old_b_mean, old_b_mean]), torch.stack([a_mean, a_mean - old_a_mean])
    )
    if min(len(b), len(a)) == 1:
        return 0.0, change
    # The error is the factors' covariance over the nodes.
    return _squared_norm_of_sum(shares[:, None, None] * (b - b_mean), a - a_mean), change


def _squared_norm_of_sum(b: Tensor, a: Tensor) -> float:
    """Of the sum of all `b[k] @ a[k]`, from the two Gram matrices where those are cheaper."""
    left, right = b.transpose(0, 1).flatten(1), a.flatten(0, 1)
    (rows, inner), columns = left.shape, right.shape[1]
    if inner * (rows + columns) > rows * columns:  # Those of 1,000 nodes would take gigabytes.
        return float((left @ right).square().sum())
    return max(float(((left.T @ left) * (right @ right.T)).sum()), 0.0)
