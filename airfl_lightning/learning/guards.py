"""Refusing Trainer settings that would silently change what is simulated."""

from pytorch_lightning import LightningModule, Trainer
from torch.optim import SGD, Optimizer

from airfl_lightning.core.errors import InputError
from airfl_lightning.learning.packages import is_lightning
from airfl_lightning.learning.strategy import NodeShardingStrategy

#: Why each Trainer option is refused.
CORRUPTING = {
    "gradient_clip_val": "it clips after the channel, with one norm over all replicas; "
    "use `clip_norm`",
    "accumulate_grad_batches": "it scales the gradients down; use `batch_size` or `local_steps`",
    "precision": "scaled or half-precision gradients change the signals; "
    "use 32-true, 64-true or bf16-mixed",
    "strategy": "DDP and its kin average different nodes' gradients before the channel; "
    "`devices` shards the nodes with NodeShardingStrategy",
    "accelerator": "MPS has no double precision, which the error statistics need; use cpu",
}
_COUPLING_OPTIMIZERS = ("Adafactor", "LBFGS", "Muon")


def check_trainer(trainer: Trainer) -> None:
    """Raise `InputError` for a Trainer that would corrupt the simulation."""
    accumulates = any(
        is_lightning(callback, "GradientAccumulationScheduler")
        for callback in trainer.callbacks  # type: ignore[attr-defined]
    )
    is_single = is_lightning(trainer.strategy, "SingleDeviceStrategy")
    if not is_single and not isinstance(trainer, Trainer):
        raise InputError(
            "A Trainer from lightning.pytorch needs devices=1. To shard the nodes over several, "
            "import Trainer and LightningModule from pytorch_lightning, and use "
            "NodeShardingStrategy."
        )
    broken = {
        "gradient_clip_val": bool(trainer.gradient_clip_val),
        "accumulate_grad_batches": trainer.accumulate_grad_batches != 1 or accumulates,
        "precision": trainer.precision not in ("32-true", "64-true", "bf16-mixed"),
        "strategy": not (is_single or isinstance(trainer.strategy, NodeShardingStrategy)),
        "accelerator": trainer.strategy.root_device.type == "mps",
    }
    for option in (option for option, is_broken in broken.items() if is_broken):
        raise InputError(f"This Trainer's {option} is refused: {CORRUPTING[option]}.")


def check_node_axis(module: LightningModule, num_nodes: int) -> None:
    """Every trainable parameter needs a row for each of this rank's nodes."""
    for name, parameter in module.named_parameters():
        if parameter.requires_grad and parameter.shape[:1] != (num_nodes,):
            raise InputError(
                f"Parameter {name} has shape {list(parameter.shape)}, but needs a leading "
                f"axis of {num_nodes} nodes."
            )


def is_plain_sgd(optimizer: Optimizer) -> bool:
    """Whether a step moves every parameter by just -lr times its gradient, with one lr."""
    groups, extras = optimizer.param_groups, ("momentum", "weight_decay", "maximize")
    return isinstance(optimizer, SGD) and all(
        group["lr"] == groups[0]["lr"] and not any(group[name] for name in extras)
        for group in groups
    )


def check_optimizers(trainer: Trainer) -> None:
    """Stacked replicas need one optimizer that works entry by entry, in one step."""
    if len(trainer.optimizers) != 1:
        raise InputError(f"AirCompCallback needs one optimizer, not {len(trainer.optimizers)}.")
    for kind in type(trainer.optimizers[0]).__mro__:
        if kind.__name__ in _COUPLING_OPTIMIZERS:
            raise InputError(
                f"{kind.__name__} would couple the nodes' replicas. "
                "Use an optimizer that works entry by entry, such as SGD or Adam."
            )
