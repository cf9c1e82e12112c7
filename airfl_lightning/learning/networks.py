"""The built-in networks. The run fills in `input_shape` and `num_outputs` from the data."""

import math
from collections.abc import Callable

from torch import nn

from airfl_lightning.core import limits
from airfl_lightning.core.errors import check_count
from airfl_lightning.data.layout import image_shape
from airfl_lightning.learning.pretrained import image_classifier, language_model, text_classifier


def linear(input_shape: tuple[int, ...], num_outputs: int, zero_init: bool = False) -> nn.Module:
    """The paper's model: one layer without a bias.

    Args:
        zero_init: Start from zero weights instead of PyTorch's initialisation.
    """
    layer = nn.Linear(math.prod(input_shape), num_outputs, bias=False)
    if zero_init:
        nn.init.zeros_(layer.weight)
    return nn.Sequential(nn.Flatten(), layer)


def mlp(
    input_shape: tuple[int, ...], num_outputs: int, width: int = 100, depth: int = 1
) -> nn.Module:
    """A perceptron with ReLU.

    Args:
        width: Units in each hidden layer.
        depth: Hidden layers.
    """
    check_count("width", width)
    check_count("depth", depth)
    limits.NETWORK_WIDTH.check("width", width)
    limits.NETWORK_DEPTH.check("depth", depth)
    layers: list[nn.Module] = [nn.Flatten()]
    for fan_in in [math.prod(input_shape)] + [width] * (depth - 1):
        layers += [nn.Linear(fan_in, width), nn.ReLU()]
    return nn.Sequential(*layers, nn.Linear(width, num_outputs))


def cnn(input_shape: tuple[int, ...], num_outputs: int, channels: int = 8) -> nn.Module:
    """Two 5x5 convolutions of stride 2 with ReLU, then a linear layer.

    Args:
        channels: Channels of the first convolution; the second has twice as many.
    """
    check_count("channels", channels)
    limits.NETWORK_WIDTH.check("channels", channels)
    colours, rows, columns = image_shape("cnn", input_shape)
    return nn.Sequential(
        nn.Conv2d(colours, channels, 5, stride=2, padding=2),
        nn.ReLU(),
        nn.Conv2d(channels, 2 * channels, 5, stride=2, padding=2),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(2 * channels * math.ceil(rows / 4) * math.ceil(columns / 4), num_outputs),
    )


def resnet18(input_shape: tuple[int, ...], num_outputs: int) -> nn.Module:
    """Torchvision's ResNet-18, untrained, with its first layer fitted to the images' channels."""
    from torchvision import models

    channels, _, _ = image_shape("resnet18", input_shape)
    network: nn.Module = models.resnet18(num_classes=num_outputs)
    if channels != 3:
        network.conv1 = first = nn.Conv2d(channels, 64, 7, stride=2, padding=3, bias=False)
        nn.init.kaiming_normal_(first.weight, mode="fan_out", nonlinearity="relu")
    return network


NETWORKS: dict[str, Callable[..., nn.Module]] = {
    "linear": linear,
    "mlp": mlp,
    "cnn": cnn,
    "resnet18": resnet18,
    "text_classifier": text_classifier,
    "language_model": language_model,
    "image_classifier": image_classifier,
}
