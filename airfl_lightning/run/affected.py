"""Telling which runs a correction affects, where that takes more than a line."""

import ast
import inspect
import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np

from airfl_lightning.options import Options, build
from airfl_lightning.options.settings import RunSettings, TrainerSettings
from airfl_lightning.wireless import CHANNELS, DESIGNS, Rician, Sionna
from airfl_lightning.wireless.channels.steered import Steered

_TESTED = ("loss", "accuracy", "accuracy_worst", "accuracy_best", "f1", "mae", "r2")
_LOOPS = (ast.For, ast.While, ast.ListComp, ast.GeneratorExp, ast.DictComp)


def steers_for_unequal_shares(channel: object, shares: Any) -> bool:
    """Whether there is a surface, and the nodes' shares of the data differ."""
    return isinstance(channel, Steered) and bool(np.ptp(shares) > 0)


def has_huge_surface(options: Options) -> bool:
    """Whether a surface has more than 4,096 elements whose phases are not random."""
    if options.get("channel.phases") == "random" or not isinstance(c := _channel(options), Steered):
        return False
    scene = c.scene(options["data.num_nodes"], build(options, "radio").num_antennas, 0, 1)
    return scene.uplink.node_to_surface.shape[1] > 4096


def has_walls_below_6_ghz(options: Options) -> bool:
    """Whether Sionna puts nodes indoors at a carrier where it has an older model of walls."""
    channel = _channel(options)
    return isinstance(channel, Sionna) and channel._indoor > 0 and channel._carrier_hz < 6e9


def asks_if_own_class_is_rayleigh(options: Options) -> bool:
    """Whether a user's subclass has Rayleigh fading, under a design that may ask for that."""
    design = options.get("design")
    if design in DESIGNS and design != "BroadbandTruncation":
        return False
    channel = _channel(options)
    is_own = type(channel) not in CHANNELS.values()
    return is_own and isinstance(channel, Rician) and channel.is_rayleigh


def monitors_rare_tests(settings: RunSettings, trainer: TrainerSettings) -> bool:
    """Whether a callback monitors a test that some rounds lack, or once waited for validation."""
    from airfl_lightning.run.trainer import user_objects

    return any(
        (settings.test_every > 1 and getattr(callback, "monitor", None) in _TESTED)
        or getattr(callback, "_check_on_train_epoch_end", None) is False
        for callback in user_objects(trainer)[0]
    )


def may_take_turns(aggregator: object) -> bool:
    """Whether a user's uplink calls `air.up` twice or in a loop, so that nodes may sit one out.

    This reads the code, since running it could change its state.
    """
    methods = list(_own_methods(type(getattr(aggregator, "uplink", None))))
    loops = (node for method in methods for node in ast.walk(method) if isinstance(node, _LOOPS))
    return sum(map(_transmissions, methods)) > 1 or any(map(_transmissions, loops))


def _channel(options: Options) -> object:
    # No correction concerns `FromFile`, and building it would read the file.
    return None if options.get("channel") in (None, "FromFile") else build(options, "channel")


def _own_methods(kind: type) -> Iterator[ast.AST]:
    for base in kind.__mro__:
        for method in filter(inspect.isfunction, vars(base).values()):
            if not str(method.__module__).startswith("airfl_lightning."):
                try:
                    yield ast.parse(textwrap.dedent(inspect.getsource(method)))
                except (OSError, SyntaxError):  # Typed at a prompt, or part of a longer line.
                    continue


def _transmissions(code: ast.AST) -> int:
    calls = (node.func for node in ast.walk(code) if isinstance(node, ast.Call))
    return sum(isinstance(called, ast.Attribute) and called.attr == "up" for called in calls)
