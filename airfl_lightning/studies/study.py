"""A study file: which schemes are compared, how they are tuned, and over which seeds."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self

from airfl_lightning.core import limits
from airfl_lightning.core.errors import InputError
from airfl_lightning.options import Options, python_objects, read_yaml, yaml_text
from airfl_lightning.options.alternatives import are_alternatives
from airfl_lightning.options.migration import current_paths
from airfl_lightning.options.sections import STAGES
from airfl_lightning.options.signatures import plain
from airfl_lightning.studies import study_keys as keys
from airfl_lightning.studies.study_keys import SETTING, Lists, Tuning, value_text

FORMAT_VERSION = 1
VALIDATION = "data.validation"
KEYS = ("base", "settings", "grid", "variants", "seeds", "baseline", "draws", "tune", "tuning")


@dataclass(frozen=True)
class Point:
    """One variant at one grid point. It has a trial for each seed.

    Attributes:
        variant: The variant's name; empty in a study without variants.
        coordinates: The value of each option of the grid.
        layers: What to pass to `train`, later layers winning.
        scheme: A readable name that no other point of the study has.
        tuned: For a candidate, its value of each tuned option.
    """

    variant: str
    coordinates: Options
    layers: tuple[Options, ...]
    scheme: str
    tuned: Options = field(default_factory=dict)


@dataclass(frozen=True)
class Study:
    """Every variant at every point of the grid, for every seed. Options go by their flag names.

    Attributes:
        base: Options that all trials share.
        grid: The values of each swept option, and under `setting` the names of `settings`.
        variants: Named sets of options.
        seeds: The seeds, which all points share, so that comparisons are paired.
        baseline: What a point is compared with: the point that has these values instead, under
            `variant` or options of the grid. Empty for no comparison.
        draws: Channel draws for each seed in a study without training, else None.
        tune: The candidate values of options that each point chooses for itself.
        variant_tune: The same by variant. It replaces the study's list for an option.
        tuning: How candidates are judged.
        settings: Named sets of options that are swept together, as one axis of the grid.
        skips: By variant, the settings that it does not run in.
    """

    base: Options
    grid: Lists
    variants: dict[str, Options]
    seeds: tuple[int, ...]
    baseline: Options
    draws: int | None
    tune: Lists = field(default_factory=dict)
    variant_tune: dict[str, Lists] = field(default_factory=dict)
    tuning: Tuning = field(default_factory=Tuning)
    settings: dict[str, Options] = field(default_factory=dict)
    skips: dict[str, list[str]] = field(default_factory=dict)

    @classmethod
    def from_file(cls, path: str | Path) -> Self:
        """Read a YAML file."""
        document = read_study_file(path)
        try:
            return cls.from_mapping(document)
        except InputError as error:
            raise InputError(f"Study {path}: {error}") from error

    @classmethod
    def from_mapping(cls, mapping: Mapping[str, Any]) -> Self:
        """Check the study's shape. Its options are checked when it is run."""
        given = dict(mapping)
        if (version := given.pop("format_version", FORMAT_VERSION)) != FORMAT_VERSION:
            raise InputError(
                f"format_version is {version!r}, but this release reads {FORMAT_VERSION}."
            )
        keys.require_known(given, KEYS, "a study", " Options belong under `base`.")
        if (draws := given.get("draws")) is not None:
            draws = keys.read_count("`draws`", draws, limits.DRAWS)
        base = keys.read_options("`base`", given.get("base"))
        grid = keys.read_lists("`grid`", given.get("grid"))
        if SETTING in grid:
            raise InputError(f"`grid` cannot list {SETTING}: name each one under `settings`.")
        if settings := keys.read_settings(given.get("settings")):
            grid = {SETTING: list(settings)} | grid
        variants, variant_tune, skips = keys.read_variants(given.get("variants"), grid)
        baseline = keys.read_baseline(given.get("baseline"), grid, variants)
        seeds = keys.read_seeds(given.get("seeds", 1))
        tune = keys.read_tune("`tune`", given.get("tune"), grid)
        if given.get("tuning") and not (tune or variant_tune):
            raise InputError("`tuning` would have no effect: list the candidates under `tune`.")
        tuning = keys.read_tuning(given.get("tuning"), seeds if tune or variant_tune else ())
        study = cls(
            base,
            grid,
            variants,
            seeds,
            baseline,
            draws,
            tune,
            variant_tune,
            tuning,
            settings,
            skips,
        )
        study._check_settings()
        study._check_units()
        study._check_tuning()
        limits.TRIALS.check("`grid` times `variants`, `tune` and `seeds`", study.most_trials())
        return study

    @property
    def trains(self) -> bool:
        """Whether trials train a model, rather than only draw channels."""
        return self.draws is None

    @property
    def tuned_options(self) -> list[str]:
        """The options that any variant tunes."""
        return list(dict.fromkeys(itertools.chain(self.tune, *self.variant_tune.values())))

    @property
    def shared_options(self) -> list[Options]:
        """What the study gives to every variant: values, or lists of them."""
        return [self.base, *self.settings.values(), _without_setting(self.grid), self.tune]

    @property
    def all_options(self) -> list[Options]:
        """The same, and what the variants give."""
        return [*self.shared_options, *self.variants.values(), *self.variant_tune.values()]

    @property
    def replay_notice(self) -> str:
        """A sentence on what the study's file cannot hold, or nothing if it is complete."""
        objects = (name for part in self.all_options for name in python_objects(part))
        names = ", ".join(dict.fromkeys(objects))
        return names and (
            f"study.yaml only names the Python objects given as {names}: "
            "to continue or repeat the study, pass them again."
        )

    def to_yaml(self) -> str:
        """A study file that gives this study."""
        text = yaml_text.dump({"format_version": FORMAT_VERSION, **self.to_mapping()})
        return text + (self.replay_notice and f"# {self.replay_notice}\n")

    def to_mapping(self) -> dict[str, Any]:
        """What `from_mapping` turns into this study."""
        parts = {key: getattr(self, key) for key in KEYS} | {"grid": _without_setting(self.grid)}
        own: dict[str, Options] = {"tune": self.variant_tune, "skip": self.skips}
        parts["variants"] = {
            name: options | {key: given[name] for key, given in own.items() if name in given}
            for name, options in self.variants.items()
        }
        parts["tuning"] = self.tuned_options and {k: v for k, v in asdict(self.tuning).items() if v}
        return {key: plain(part) for key, part in parts.items() if part}

    def most_trials(self) -> int:
        """The number of trials, those of tuning included, if none is shared or skipped."""
        tunes = [self.tune_of(variant) for variant in self.variants or [""]]
        candidates = sum(_combinations(tune) for tune in tunes if tune)
        at_a_point = len(tunes) * len(self.seeds) + candidates * len(self.tuning.seeds)
        return _combinations(self.grid) * at_a_point

    def tune_of(self, variant: str) -> Lists:
        """What a variant tunes. An option that it sets stays as set."""
        fixed = self.variants.get(variant, {})
        shared = {option: values for option, values in self.tune.items() if option not in fixed}
        return shared | self.variant_tune.get(variant, {})

    def points(self) -> list[Point]:
        """Variant by variant, with the grid's last option changing fastest."""
        return [
            self._point(variant, coordinates, {})
            for variant in self.variants or [""]
            for coordinates in _each(self.grid)
            if self._runs(variant, coordinates)
        ]

    def candidates(self, point: Point) -> list[Point]:
        """The point with each combination of its tuned values; only itself if it has none."""
        tune = self.tune_of(point.variant)
        return [self._point(point.variant, point.coordinates, tuned) for tuned in _each(tune)]

    def name(self, variant: str, coordinates: Options) -> str:
        """A name such as `FadeAware, num_antennas=4`."""
        short = _short_names([*self.grid, *self.tuned_options]) | _short_names(list(self.grid))
        parts = [
            value if option == SETTING else f"{short[option]}={_brief(value)}"
            for option, value in coordinates.items()
        ]
        return ", ".join(filter(None, [variant, *parts])) or "base"

    def baseline_of(self, point: Point) -> str | None:
        """The scheme that a point is compared with, unless it is that itself or that is skipped."""
        coordinates = point.coordinates | self.baseline
        variant = coordinates.pop("variant", point.variant)
        scheme = self.name(variant, coordinates)
        return scheme if scheme != point.scheme and self._runs(variant, coordinates) else None

    def _runs(self, variant: str, coordinates: Options) -> bool:
        return coordinates.get(SETTING) not in self.skips.get(variant, ())

    def _point(self, variant: str, coordinates: Options, tuned: Options) -> Point:
        own_tune = self.variant_tune.get(variant, {})
        own = self.variants.get(variant, {}) | {k: v for k, v in tuned.items() if k in own_tune}
        shared = self.settings.get(coordinates.get(SETTING, ""), {}) | _without_setting(coordinates)
        shared |= {k: v for k, v in tuned.items() if k not in own_tune}
        if "aggregator" in own:  # The scheme's name says that a swept link replaces the preset's.
            own |= {link: coordinates[link] for link in ("uplink", "downlink") if link in self.grid}
        layers = [self.base, shared, own]
        # Chosen last, an aggregator or a stage sets aside the shared options that it cannot use.
        common = self.base | shared
        choosers = ["aggregator"] if (common | own).get("aggregator") else STAGES
        if chosen := {o: common[o] for o in choosers if o in common and o not in own}:
            layers.insert(2, chosen)
        return Point(variant, coordinates, tuple(layers), self.name(variant, coordinates), tuned)

    def _check_settings(self) -> None:
        others: dict[str, Collection[str]] = {"`grid`": self.grid, "`tune`": self.tuned_options}
        others |= {f"variant {name!r}": options for name, options in self.variants.items()}
        for (name, options), where in itertools.product(self.settings.items(), others):
            for option in (option for option in options if option in others[where]):
                raise InputError(
                    f"Setting {name!r} sets {option}, and so does {where}. Keep it in one of them."
                )
        if self.settings:  # A setting goes by its bare name, which may have a comma.
            limits.TRIALS.check(
                "`settings` times `variants`", len(self.settings) * len(self.variants)
            )
            named = itertools.product(self.variants or [""], self.settings)
            names = Counter(self.name(variant, {SETTING: name}) for variant, name in named)
            for name in (name for name, count in names.items() if count > 1):
                raise InputError(f"Two schemes would be called {name!r}. Rename a setting.")

    def _check_units(self) -> None:
        # The variant's unit would win, under a label that names the other's value.
        shared = {option for options in self.shared_options[1:] for option in options}
        for name, options in self.variants.items():
            own = [*options, *self.variant_tune.get(name, {})]
            for mine, varied in itertools.product(own, sorted(shared)):
                if are_alternatives(mine, varied):
                    raise InputError(
                        f"Variant {name!r} sets {mine}, which would replace the study's {varied}. "
                        "Keep one of them."
                    )

    def _check_tuning(self) -> None:
        if not self.tuned_options:
            return
        if not self.trains:
            raise InputError("`tune` needs training. With `draws`, sweep the option in `grid`.")
        if any(VALIDATION in options for options in self.all_options):
            raise InputError(f"With `tune`, give {VALIDATION} as `validation` under `tuning`.")
        for option in self.tune if self.variants else ():
            if all(option in v | self.variant_tune.get(n, {}) for n, v in self.variants.items()):
                raise InputError(
                    f"`tune` would have no effect on {option}: every variant has its own."
                )


def read_study_file(path: str | Path) -> dict[str, Any]:
    """A study file's keys, in today's form."""
    return dict(current_paths(read_yaml(path, "Study")))


def _without_setting(options: Options) -> Options:
    return {name: value for name, value in options.items() if name != SETTING}


def _brief(value: Any) -> str:
    return re.sub(r"<python (?:__main__\.)?([^>]+)>", r"\1", value_text(value))


def _each(lists: Lists) -> list[Options]:
    return [dict(zip(lists, values, strict=True)) for values in itertools.product(*lists.values())]


def _combinations(lists: Lists) -> int:
    return math.prod(map(len, lists.values()))


def _short_names(options: list[str]) -> dict[str, str]:
    ends = {option: option.rpartition(".")[2] for option in options}
    counts = Counter(ends.values())
    return {option: end if counts[end] == 1 else option for option, end in ends.items()}
