"""The parts of a network that no node changes: its constant buffers, and its layers at rest."""

from collections.abc import Set

from torch import Tensor, nn

from airfl_lightning.core.imports import is_installed

_SMALL = 1024


def layers_at_rest(network: nn.Module) -> set[str]:
    """The layers that are in evaluation mode, inside a part whose parameters are all frozen."""
    found: set[str] = set()
    for name, part in network.named_modules():
        is_trained = [parameter.requires_grad for parameter in part.parameters()]
        if is_trained and not any(is_trained):
            layers = part.named_modules(prefix=name)
            found |= {path for path, layer in layers if not layer.training}
    return found


def has_modes_at_rest(network: nn.Module) -> bool:
    """Whether a layer at rest might compute otherwise in training."""
    at_rest = layers_at_rest(network)
    # The attributes are those of dropout, recurrent and attention layers, norms and RReLU.
    return any(
        not type(layer).__module__.startswith("torch.nn.")
        or any(hasattr(layer, sign) for sign in ("p", "dropout", "running_mean", "lower"))
        for name, layer in network.named_modules()
        if name in at_rest
    )


def set_mode(network: nn.Module, training: bool, at_rest: Set[str]) -> nn.Module:
    """As `network.train(training)`, except that the named layers stay in evaluation mode."""
    network.train(training)
    for name, layer in network.named_modules() if training and at_rest else ():
        if name in at_rest:
            layer.training = False
    return network


def may_be_constant(network: nn.Module) -> dict[str, Tensor]:
    """The buffers that are held once if a trial leaves them alone.

    A user's layer may first write to one in a late round. So its small ones, which cost nothing
    to repeat, are always each node's own.
    """
    layers = dict(network.named_modules())
    return {
        name: buffer
        for name, buffer in network.named_buffers()
        if buffer.numel() > _SMALL or is_installed(type(layers[name.rpartition(".")[0]]))
    }
