"""Released import paths keep working."""

import importlib

import pytest

from airfl_lightning.core.moved import MOVED


@pytest.mark.parametrize("old", MOVED)
def test_an_old_path_gives_the_same_module(old):
    paths = (f"airfl_lightning.{name}" for name in (old, MOVED[old]))
    before, now = map(importlib.import_module, paths)
    assert before is now


def test_a_moved_package_takes_its_modules_along():
    from airfl_lightning.run.options.resolve import resolve
    from airfl_lightning.studies.theorem.quadratic import Quadratic

    from airfl_lightning import options

    assert options.resolve is resolve
    assert Quadratic.__module__ == "airfl_lightning.paper.theorem.quadratic"
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("airfl_lightning.run.options.absent")
