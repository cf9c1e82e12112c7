"""The terms on which a study's schemes are compared: their budgets, and what they pay for."""

from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from operator import or_

import pandas as pd

from airfl_lightning.options import Options
from airfl_lightning.options.budgets import BUDGETS, budgets_of
from airfl_lightning.studies.labels import choice_label
from airfl_lightning.studies.study import Study
from airfl_lightning.studies.tables import StudyTables
from airfl_lightning.studies.trials import UNAFFORDABLE

_OVERHEAD = "overhead_channel_uses"


def budgets_in(study: Study) -> list[str]:
    """The budgets that any of a study's trials may have."""
    return [name for name in BUDGETS if any(part.get(name) for part in study.all_options)]


def unaffordable(tables: StudyTables) -> dict[str, int]:
    """For each scheme that could not afford one round, on how many seeds."""
    schemes = tables.results["scheme"][tables.results["status"] == UNAFFORDABLE]
    return {str(scheme): int(count) for scheme, count in schemes.value_counts(sort=False).items()}


def unaffordable_notes(tables: StudyTables, names: Mapping[str, str]) -> list[str]:
    """A sentence for each such scheme among `names`, which say what to call each."""
    seeds, notes = len(tables.study.seeds), []
    for scheme, count in unaffordable(tables).items():
        some = f" on {count} of {seeds} seeds, which are left out; that flatters it"
        if scheme in names:
            notes.append(f"{names[scheme]} cannot afford one round{some * (count < seeds)}.")
    return notes


def terms_notes(tables: StudyTables, names: Mapping[str, str]) -> list[str]:
    """What a table of the schemes in `names` must say about budgets, pilots and control."""
    options = {s: given for s, given in _options_by_scheme(tables).items() if s in names}

    def stated(describe: Callable[[Options], str]) -> str:
        groups: dict[str, list[str]] = {}
        for scheme, given in options.items():
            groups.setdefault(describe(given), []).append(names[scheme])
        alone = len(groups) == 1
        return "; ".join(text + f" ({_listed(who)})" * (not alone) for text, who in groups.items())

    notes = []
    if any(map(budgets_of, options.values())):
        limits = {repr(budgets_of(given)) for given in options.values()}
        swept = len(limits) > 1 and set(budgets_in(tables.study)) <= set(tables.grid)
        within = "its budget" if swept else stated(_budgets)
        notes.append(f"Each trial ends at its last round within {within}.")
    notes += unaffordable_notes(tables, names)
    note = f"Pilots: {stated(_pilots)}."
    if tables.trains:
        note += f" Control: {stated(_control)}."
        # An aggregator that needs neither, or has no radio, sets these options aside.
        curves = tables.curves.reindex(columns=["scheme", _OVERHEAD])
        charged = curves.groupby("scheme")[_OVERHEAD].max() > 0
        if spared := [
            names[scheme]
            for scheme, given in options.items()
            if given.get("radio.pilots") or given.get("radio.control_bits")
            if not charged.get(scheme, True)
        ]:
            note += f" Charged for neither: {_listed(spared)}."
    return [*notes, note]


def _options_by_scheme(tables: StudyTables) -> dict[str, Options]:
    """What the study gives each scheme, with the values that its tuning chose."""
    study, found = tables.study, {}
    rows = tables.results.drop_duplicates("scheme").set_index("scheme")
    for point in study.points():
        tuned = {option: rows.at[point.scheme, option] for option in study.tune_of(point.variant)}
        given: Options = reduce(or_, point.layers) | tuned
        found[point.scheme] = {name: v for name, v in given.items() if not _is_unset(v)}
        found[point.scheme]["tuned"] = tuple(tuned)
    return found


def _is_unset(value: object) -> bool:
    return value in (None, "", "null") or (isinstance(value, float) and pd.isna(value))


def _budgets(options: Options) -> str:
    limits = (f"--{name} {float(limit):.10g}" for name, limit in budgets_of(options).items())
    return " and ".join(limits) or "--rounds"


def _pilots(options: Options) -> str:
    speed = options.get("radio.speed_kmh")
    ageing = f", ageing at {float(speed):g} km/h" if speed else ""
    if not (count := options.get("radio.pilots")):
        return "free" + ageing
    estimator = choice_label("design", options.get("radio.estimator", "lmmse"))
    number = "a tuned number" if "radio.pilots" in options["tuned"] else int(count)
    return f"paid, {number} for each node, with {estimator} estimates{ageing}"


def _control(options: Options) -> str:
    bits = options.get("radio.control_bits")
    return f"paid, at {int(bits)} bits a number" if bits else "free"


def _listed(names: Iterable[str]) -> str:
    return " / ".join(names)  # A name may hold commas.
