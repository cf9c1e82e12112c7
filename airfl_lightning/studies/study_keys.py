"""Reading and checking the value of each key of a study file."""

import difflib
import json
from collections import Counter
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from airfl_lightning.core import limits
from airfl_lightning.core.errors import InputError, check_choice, check_count, check_number
from airfl_lightning.options import Options, capture, flatten
from airfl_lightning.options.replayable import as_options
from airfl_lightning.options.type_hints import fit

#: The values to try for each option.
Lists = dict[str, list[Any]]
#: The axis of the grid whose values are the names of `settings`.
SETTING = "setting"
# Beyond any count of reported seeds, so that adding to those never meets these.
_FIRST_TUNING_SEED = 1_000_000
_SET_BY_THE_SWEEP = {
    "seed": "list the seeds under `seeds`",
    "out": "each trial gets a folder in --out",
    "resume": "a sweep always resumes",
    "config": "write the options themselves",
}


@dataclass(frozen=True)
class Tuning:
    """How the candidates of `tune` are judged.

    Attributes:
        metric: A logged column. None stands for accuracy, or loss where there is none.
        goal: `max` or `min`. None only where the metric's name tells.
        seeds: What each candidate is trained with. None of them is reported.
        validation: The share of the training data that is held out to judge on.
    """

    metric: str | None = None
    goal: str | None = None
    seeds: tuple[int, ...] = (_FIRST_TUNING_SEED, _FIRST_TUNING_SEED + 1)
    validation: float = 0.1


def natural_goal(metric: str) -> str | None:
    """Whether more (`max`) or less (`min`) is better, for the built-in metrics that say."""
    metric = metric.removeprefix("server_").removeprefix("held_out_").removesuffix("_worst_tenth")
    if metric in ("accuracy", "accuracy_worst", "accuracy_best"):
        return "max"
    errors = ("mse", "mse_max", "mse_measured", "gradient_mse")
    return "min" if metric in ("loss", "local_loss", "perplexity", *errors) else None


def value_text(value: Any) -> str:
    """An option's value as it would be typed."""
    if isinstance(value, str):
        return value
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return json.dumps(value, ensure_ascii=False)


def _as_list(given: Any) -> Any:
    """A tuple, a range or an array from Python as a list, and anything else as it is."""
    if isinstance(given, range) and given[limits.TRIALS.most :]:
        raise InputError(f"{given} is past the limit of {limits.TRIALS.most:,} trials in a study.")
    if isinstance(given, tuple | range):
        return list(given)
    return given.tolist() if hasattr(given, "tolist") else given


def require_known(given: Mapping[Any, Any], keys: Collection[str], of: str, hint: str = "") -> None:
    """Refuse a misspelt key."""
    for key in (key for key in given if key not in keys):
        close = difflib.get_close_matches(str(key), keys, n=1, cutoff=0.7)
        hint = f" Did you mean `{close[0]}`?" if close else hint
        raise InputError(f"Unknown key `{key}`: {of} has {', '.join(keys)}.{hint}")


def read_options(where: str, given: Any) -> Options:
    """Options by their flag names, with a `PythonObject` for what no file can hold."""
    # Checked again, since an instance brings its arguments along, and `seed` may be one.
    return _flat(where, as_options(_flat(where, given)))


def _flat(where: str, given: Any) -> Options:
    if not isinstance(given, Mapping | None):
        raise InputError(f"{where} must hold lines of the form 'option: value', not {given!r}.")
    options = flatten(given or {})
    for name in (name for name in options if name in _SET_BY_THE_SWEEP):
        raise InputError(f"{where} cannot set `{name}`: {_SET_BY_THE_SWEEP[name]}.")
    return options


def read_lists(where: str, given: Any) -> Lists:
    """A list of distinct values for each option, as in `grid` and `tune`."""
    lists = {name: _as_list(values) for name, values in _flat(where, given).items()}
    for name, values in lists.items():
        if not isinstance(values, list) or not values:
            raise InputError(f"{where} needs a list of values for {name}, not {values!r}.")
        lists[name] = values = [_by_name(where, name, value) for value in values]
        text, count = Counter(map(value_text, values)).most_common(1)[0]
        if count > 1:
            advice = " Give each class a name of its own." * text.startswith("<python ")
            raise InputError(f"{where} lists {text} twice for {name}.{advice}")
    return lists


def _by_name(where: str, option: str, value: Any) -> Any:
    """A class as its name, where it has one. An instance stays whole, as one value of the list."""
    options = as_options({option: value})
    if option not in options or (len(options) > 1 and isinstance(value, Mapping)):
        raise InputError(
            f"{where} takes one option a line, but {option} lists groups of options. "
            "Make each group one of the `variants` or `settings`."
        )
    return options[option] if len(options) == 1 else capture(value, option)


def read_tune(where: str, given: Any, grid: Lists) -> Lists:
    """The candidates of the study or of a variant."""
    tune = read_lists(where, given)
    for option in (option for option in tune if option in grid):
        raise InputError(f"{where} lists {option}, which `grid` sweeps. Keep it in one of them.")
    if "data.dataset" in tune:
        raise InputError(f"{where} cannot choose data.dataset: its scores would not compare.")
    return tune


def _named(kind: str, given: Any) -> Mapping[str, Any]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"`{kind}s` must hold lines of the form 'name: {{option: value}}'.")
    for name in given or {}:
        if not isinstance(name, str) or not name.strip() or not name.isprintable():
            raise InputError(
                f"A {kind}'s name must be one line of text, not {name!r}. "
                "Put quotes around a name such as 1 or off."
            )
    return given or {}


def read_settings(given: Any) -> dict[str, Options]:
    """Each setting's options."""
    return {
        name: read_options(f"Setting {name!r}", options)
        for name, options in _named(SETTING, given).items()
    }


def read_variants(
    given: Any, grid: Lists
) -> tuple[dict[str, Options], dict[str, Lists], dict[str, list[str]]]:
    """Each variant's options, and the `tune` and the `skip` of those that have one."""
    variants, tunes, skips = {}, {}, {}
    for name, options in _named("variant", given).items():
        flat = _flat(f"Variant {name!r}", options)
        candidates = flat.pop("tune", None)
        if skip := _read_skip(name, flat.pop("skip", []), grid.get(SETTING, [])):
            skips[name] = skip
        variants[name] = read_options(f"Variant {name!r}", flat)
        if tune := read_tune(f"`tune` of variant {name!r}", candidates, grid):
            tunes[name] = tune
        for option in variants[name].keys() & tune.keys():
            raise InputError(f"Variant {name!r} both sets and tunes {option}. Keep one of them.")
        for option in (option for option in variants[name] if option in grid):
            raise InputError(
                f"Variant {name!r} sets {option}, which `grid` sweeps. Keep it in one of them."
            )
    return variants, tunes, skips


def _read_skip(variant: str, given: Any, settings: list[str]) -> list[str]:
    skip = [given] if isinstance(given, str) else _as_list(given)
    if not isinstance(skip, list) or any(name not in settings for name in skip):
        raise InputError(
            f"`skip` of variant {variant!r} must list names of `settings`, not {given!r}. "
            f"The study has {', '.join(settings) or 'none'}."
        )
    if skip and set(skip) == set(settings):
        raise InputError(f"Variant {variant!r} would skip every setting.")
    return skip


def read_count(where: str, given: Any, limit: limits.Limit, minimum: int = 1) -> int:
    """A whole number, which may be written as "2" or 1e3."""
    with suppress(ValueError):
        given = fit(int, given)
    limit.check(where, given)
    check_count(where, given, minimum)
    return int(given)


def read_seeds(given: Any, where: str = "`seeds`", first: int = 0) -> tuple[int, ...]:
    """A count of seeds from `first`, or a list."""
    if not isinstance(given := _as_list(given), list):
        count = read_count(f"The count of {where}", given, limits.SEEDS)
        return tuple(range(first, first + count))
    limits.SEEDS.check(where, len(given))
    seeds = tuple(read_count(f"Each of {where}", seed, limits.SEED, 0) for seed in given)
    if not seeds or len(set(seeds)) < len(seeds):
        raise InputError(f"{where} must list at least one seed, and each once, not {given}.")
    return seeds


def read_tuning(given: Any, reported_seeds: Collection[int]) -> Tuning:
    """How to judge candidates."""
    if not isinstance(given, Mapping | None):
        raise InputError(f"`tuning` must hold lines such as 'metric: loss', not {given!r}.")
    given = {key: _as_list(value) for key, value in (given or {}).items() if value is not None}
    require_known(given, list(vars(Tuning())), "`tuning`", " Candidates belong under `tune`.")
    if "seeds" in given:
        given["seeds"] = read_seeds(given["seeds"], "`seeds` of `tuning`", _FIRST_TUNING_SEED)
    tuning = Tuning(**given)
    check_number("`validation` of `tuning`", tuning.validation, above=0, below=1)
    if not isinstance(tuning.metric, str | None) or tuning.metric == "":
        raise InputError(f"`metric` of `tuning` must name a logged column, not {tuning.metric!r}.")
    if tuning.goal is not None:
        check_choice("`goal` of `tuning`", tuning.goal, ("max", "min"))
        if tuning.metric is None:
            raise InputError("`goal` of `tuning` needs a `metric`.")
    elif tuning.metric and not natural_goal(tuning.metric):
        raise InputError(f"`tuning` by {tuning.metric} needs `goal: max` or `goal: min`.")
    if shared := set(tuning.seeds) & set(reported_seeds):
        raise InputError(
            f"Seed {min(shared)} would be both tuned on and reported, which flatters the winner. "
            "List other `seeds` under `tuning`."
        )
    return tuning


def read_baseline(given: Any, grid: Lists, variants: Collection[str]) -> Options:
    """The values, under `variant` or options of the grid, that make a point's baseline."""
    if given is None:
        return {}
    baseline = flatten(given) if isinstance(given, Mapping) else {"variant": capture(given)}
    axes = {"variant": list(variants), **grid}
    for axis, value in baseline.items():
        if axis not in axes:
            raise InputError(f"`baseline` names {axis}, which `grid` does not sweep.")
        value = value if axis == "variant" else _by_name("`baseline`", axis, value)
        texts = [value_text(choice) for choice in axes[axis]]
        if value_text(value) not in texts:
            raise InputError(
                f"`baseline` asks for {axis} {value_text(value)}, but the study has "
                f"{', '.join(texts) or 'none'}. Give a variant's name, or {{option: value}}."
            )
        baseline[axis] = axes[axis][texts.index(value_text(value))]
    return baseline
