"""The table that compares a study's schemes: its numbers, its cells and its three formats."""

from airfl_lightning.studies.comparison.formats import FORMATS, render
from airfl_lightning.studies.comparison.numbers import Comparison, compare

__all__ = ["FORMATS", "Comparison", "compare", "render"]
