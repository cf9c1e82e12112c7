"""A study file: which schemes are compared, and over which seeds."""

import difflib
import itertools
import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from airfl_lightning.core.errors import InputError, check_count
from airfl_lightning.options import Options, flatten, read_yaml, yaml_text
from airfl_lightning.options.signatures import plain

FORMAT_VERSION = 1
_KEYS = ("base", "grid", "variants", "seeds", "baseline", "draws")
_SET_BY_THE_SWEEP = {
    "seed": "list the seeds under `seeds`",
    "out": "each trial gets a folder in --out",
    "resume": "a sweep always resumes",
    "config": "write the options themselves",
}


@dataclass(frozen=True)
class Point:
    """One variant at one grid point. It has a trial for each seed.

    Attributes:
        variant: The variant's name; empty in a study without variants.
        coordinates: The value of each option of the grid.
        layers: What to pass to `train`, later layers winning.
        scheme: A readable name that no other point of the study has.
    """

    variant: str
    coordinates: Options
    layers: tuple[Options, ...]
    scheme: str


@dataclass(frozen=True)
class Study:
    """Every variant at every point of the grid, for every seed. Options go by their flag names.

    Attributes:
        base: Options that all trials share.
        grid: The values of each swept option.
        variants: Named sets of options.
        seeds: The seeds, which all points share, so that comparisons are paired.
        baseline: What a point is compared with: the point that has these values instead, under
            `variant` or options of the grid. Empty for no comparison.
        draws: Channel draws for each seed in a study without training, else None.
    """

    base: Options
    grid: dict[str, list[Any]]
    variants: dict[str, Options]
    seeds: tuple[int, ...]
    baseline: Options
    draws: int | None

    @classmethod
    def from_file(cls, path: str | Path) -> Self:
        """Read a YAML file."""
        document = read_yaml(path, "Study")
        try:
            return cls.from_mapping(document)
        except InputError as error:
            raise InputError(f"Study {path}: {error}") from error

    @classmethod
    def from_mapping(cls, mapping: Mapping[str, Any]) -> Self:
        """Check the study's shape. Its options are checked when it is run."""
        given = {key: _plain(value) for key, value in mapping.items()}
        if (version := given.pop("format_version", FORMAT_VERSION)) != FORMAT_VERSION:
            raise InputError(
                f"format_version is {version!r}, but this release reads {FORMAT_VERSION}."
            )
        for key in (key for key in given if key not in _KEYS):
            close = difflib.get_close_matches(str(key), _KEYS, n=1, cutoff=0.7)
            hint = f"Did you mean `{close[0]}`?" if close else "Options belong under `base`."
            raise InputError(f"Unknown key `{key}`: a study has {', '.join(_KEYS)}. {hint}")
        if given.get("draws") is not None:
            check_count("`draws`", given["draws"])
        base, grid = _options("`base`", given.get("base")), _grid(given.get("grid"))
        variants = _variants(given.get("variants"), grid)
        baseline = _baseline(given.get("baseline"), grid, variants)
        return cls(
            base, grid, variants, _seeds(given.get("seeds", 1)), baseline, given.get("draws")
        )

    @property
    def trains(self) -> bool:
        """Whether trials train a model, rather than only draw channels."""
        return self.draws is None

    def to_yaml(self) -> str:
        """A study file that gives this study."""
        parts = {key: getattr(self, key) for key in _KEYS if getattr(self, key)}
        return yaml_text.dump({"format_version": FORMAT_VERSION, **plain(parts)})

    def points(self) -> list[Point]:
        """Variant by variant, with the grid's last option changing fastest."""
        points = []
        for variant, options in (self.variants or {"": {}}).items():
            for values in itertools.product(*self.grid.values()):
                coordinates = dict(zip(self.grid, values, strict=True))
                layers = [self.base, coordinates, options]
                # Chosen last, an aggregator sets aside the shared options that it has no use for.
                shared = self.base | coordinates
                if "aggregator" in shared and "aggregator" not in options:
                    layers.insert(2, {"aggregator": shared["aggregator"]})
                name = self.name(variant, coordinates)
                points.append(Point(variant, coordinates, tuple(layers), name))
        return points

    def name(self, variant: str, coordinates: Options) -> str:
        """A name such as `FadeAware, num_antennas=4`."""
        ends = [option.rpartition(".")[2] for option in self.grid]
        short = {o: e if ends.count(e) == 1 else o for o, e in zip(self.grid, ends, strict=True)}
        parts = [f"{short[option]}={value_text(value)}" for option, value in coordinates.items()]
        return ", ".join(filter(None, [variant, *parts])) or "base"

    def baseline_of(self, point: Point) -> str | None:
        """The scheme that a point is compared with, unless it is a baseline itself."""
        coordinates = point.coordinates | self.baseline
        scheme = self.name(coordinates.pop("variant", point.variant), coordinates)
        return None if scheme == point.scheme else scheme


def value_text(value: Any) -> str:
    """An option's value as it would be typed."""
    if isinstance(value, str):
        return value
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return json.dumps(value, ensure_ascii=False)


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    if hasattr(value, "tolist"):  # NumPy values, from a caller in Python.
        return value.tolist()
    try:
        return plain(str(value) if isinstance(value, Path) else value)
    except TypeError:
        raise InputError(f"{value!r} is not a value that a study file can hold.") from None


def _options(where: str, given: Any) -> Options:
    if not isinstance(given, dict | None):
        raise InputError(f"{where} must hold lines of the form 'option: value', not {given!r}.")
    options = flatten(given or {})
    for name in (name for name in options if name in _SET_BY_THE_SWEEP):
        raise InputError(f"{where} cannot set `{name}`: {_SET_BY_THE_SWEEP[name]}.")
    return options


def _grid(given: Any) -> dict[str, list[Any]]:
    grid = _options("`grid`", given)
    for name, values in grid.items():
        if not isinstance(values, list) or not values:
            raise InputError(f"`grid` needs a list of values for {name}, not {values!r}.")
        texts = [value_text(value) for value in values]
        for text in (text for text in texts if texts.count(text) > 1):
            raise InputError(f"`grid` lists {text} twice for {name}.")
        if any(flatten({name: value}).keys() != {name} for value in values):
            raise InputError(
                f"`grid` takes one option a line, but {name} lists groups of options. "
                "Make each group one of the `variants`."
            )
    return grid


def _variants(given: Any, grid: Mapping[str, Any]) -> dict[str, Options]:
    if not isinstance(given, dict | None):
        raise InputError("`variants` must hold lines of the form 'name: {option: value}'.")
    variants = {}
    for name, options in (given or {}).items():
        if not isinstance(name, str) or not name.strip() or not name.isprintable():
            raise InputError(
                f"A variant's name must be one line of text, not {name!r}. "
                "Put quotes around a name such as 1 or off."
            )
        variants[name] = _options(f"Variant {name!r}", options)
        for option in (option for option in variants[name] if option in grid):
            raise InputError(
                f"Variant {name!r} sets {option}, which `grid` sweeps. Keep it in one of them."
            )
    return variants


def _seeds(given: Any) -> tuple[int, ...]:
    if not isinstance(given, list):
        check_count("`seeds`, unless it is a list,", given)
        return tuple(range(given))
    for seed in given:
        check_count("Each of `seeds`", seed, minimum=0)
    if not given or len(set(given)) < len(given):
        raise InputError(f"`seeds` must list at least one seed, and each once, not {given}.")
    return tuple(given)


def _baseline(given: Any, grid: dict[str, list[Any]], variants: dict[str, Options]) -> Options:
    if given is None:
        return {}
    baseline = flatten(given) if isinstance(given, dict) else {"variant": given}
    axes = {"variant": list(variants), **grid}
    for axis, value in baseline.items():
        if axis not in axes:
            raise InputError(f"`baseline` names {axis}, which `grid` does not sweep.")
        texts = [value_text(choice) for choice in axes[axis]]
        if value_text(value) not in texts:
            raise InputError(
                f"`baseline` asks for {axis} {value_text(value)}, but the study has "
                f"{', '.join(texts) or 'none'}. Give a variant's name, or {{option: value}}."
            )
        baseline[axis] = axes[axis][texts.index(value_text(value))]
    return baseline
