"""What tables and figures call columns and schemes, and which schemes a user has chosen."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from airfl_lightning.core.errors import InputError
from airfl_lightning.options import Options
from airfl_lightning.options.budgets import BUDGETS
from airfl_lightning.options.sections import PLUGINS
from airfl_lightning.studies.study import Point, Study
from airfl_lightning.studies.study_keys import SETTING, value_text

AIRTIME, ENERGY = "total_channel_uses", "total_energy"
#: The running totals of what a run spends, each with its word.
SPENT = {AIRTIME: "airtime", ENERGY: "energy", "total_seconds": "time", "total_joules": "energy"}
#: The totals by direction and purpose.
PARTS = {f"total_{p}_channel_uses": f"{p} airtime" for p in ("uplink", "downlink", "overhead")}
PARTS |= {f"total_{part}_energy": f"{part} energy" for part in ("uplink", "downlink")}
SPENT |= PARTS
_ENERGY_UNIT = "W \N{MULTIPLICATION SIGN} channel uses"
_COLUMNS = {
    "total_seconds": "Simulated time (s)",
    "total_joules": "Energy (J)",
    "round": "Training round",
    "draw": "Channel draw",
    "variant": "Variant",
    SETTING: "Setting",
    "mse": "MSE per gradient entry",
    "accuracy": "Test accuracy (fraction)",
    "loss": "Test loss",
    "perplexity": "Test perplexity",
    AIRTIME: "Airtime (channel uses)",
    ENERGY: f"Energy ({_ENERGY_UNIT})",
    "data.num_nodes": "Edge nodes K",
    "model.lr": "Learning rate",
    "radio.num_antennas": "Server antennas N",
    "radio.csi_error": "Channel error variance / path gain",
    "radio.dropout": "Dropout probability",
    "resync_every": "Rounds between resynchronisations",
}
_COLUMNS |= {
    column: f"{word.capitalize()} ({_ENERGY_UNIT if 'energy' in word else 'channel uses'})"
    for column, word in PARTS.items()
}
_COLUMNS |= {name: _COLUMNS[total].replace(" (", " budget (") for name, total in BUDGETS.items()}
_UNITS = {"dbw": "dBW", "dbm": "dBm", "db": "dB", "hz": "Hz", "w": "W", "m": "m"}
_UNITS |= {unit: unit for unit in ("wavelengths", "minutes")}
_COUNTED = {"radio.num_antennas": "antenna", "data.num_nodes": "node", "rounds": "round"}


def axis_label(column: str) -> str:
    """An option or column in words, with the unit that its name ends in."""
    stem, _, unit = column.rpartition(".")[2].rpartition("_")
    if stem and unit in _UNITS:
        text = _words(stem)
        return f"{text[:1].upper()}{text[1:]} ({_UNITS[unit]})"
    return _COLUMNS.get(column, column)


def choice_label(option: str, value: Any) -> str:
    """A value by itself, as on an axis: a plug-in goes by its class's name."""
    if option not in PLUGINS:
        return value_text(value)
    choices = value if isinstance(value, list) else [value]
    names = (re.sub(r"^<python |( \w+)?>$", "", value_text(c)) for c in choices if c is not None)
    text = " + ".join(re.split(r"[.:]", name)[-1] for name in names) or "none"
    return {"none": f"no {option}"}.get(text, text) if value is not None else f"default {option}"


def value_label(option: str, value: Any, among: Iterable[str] = ()) -> str:
    """A swept value as a legend reads it, told apart from those of the options `among`.

    >>> value_label("radio.server_power_dbw", 10), value_label("radio.num_antennas", 1)
    ('10 dBW', '1 antenna')
    >>> value_label("radio.server_power_dbw", 10, ["radio.node_power_dbw"])
    'server power 10 dBW'
    """
    others, text = [other for other in among if other != option], choice_label(option, value)
    end = option.rpartition(".")[2]
    stem, _, unit = end.rpartition("_")
    if option in (*PLUGINS, SETTING):
        is_link = option in ("uplink", "downlink") and value is not None
        return f"{text} {option}" if is_link else text
    if option in BUDGETS and isinstance(value, int | float):
        return f"{_words(end)} {value:.10g}"
    if option in _COUNTED:
        return f"{text} {_COUNTED[option]}{'s' * (value != 1)}"
    if stem and unit in _UNITS:
        shared = any(other.endswith(f"_{unit}") for other in others)
        return f"{_words(stem)} " * shared + f"{text} {_UNITS[unit]}"
    if any(other.rpartition(".")[2] == end for other in others):
        end = option.replace(".", " ")
    return f"{'learning rate' if option == 'model.lr' else _words(end)} {text}"


class Names:
    """The chosen points of a study, in the order chosen, and what to call them.

    Args:
        study: The study.
        lines: Each is a variant, a value such as `10 dBW` or `num_antennas=4`, or several of these
            with commas between. None chooses all.
        rename: New text for a variant, a value or a whole name.
    """

    def __init__(
        self,
        study: Study,
        lines: str | Sequence[str] | None = None,
        rename: Mapping[str, str] | None = None,
    ) -> None:
        self.study = study
        self.swept = [option for option, values in study.grid.items() if len(values) > 1]
        self._values = {option: self._value_labels(option) for option in study.grid}
        if not isinstance(rename, Mapping | None):
            raise InputError(f"`rename` must be a dictionary of old and new text, not {rename!r}.")
        self._rename = dict(rename or {})
        self.points = every = study.points()
        if lines is not None:
            chosen = [lines] if isinstance(lines, str) else lines
            found = (p for name in chosen for p in self._matching(every, name, "--lines"))
            self.points = list({point.scheme: point for point in found}.values())
            if not self.points:
                raise InputError("--lines names nothing.")
        for old, new in self._rename.items():
            self._matching(every, old, "--rename")
            if not isinstance(new, str) or not new.strip() or not new.isprintable():
                raise InputError(f"--rename needs one line of text for {old!r}, not {new!r}.")

    def label(self, variant: str, coordinates: Options) -> str:
        """The name of a line that stands for this variant, which may be empty, and these values."""
        parts = self._parts(variant, {k: v for k, v in coordinates.items() if k in self.swept})
        whole = (new for old, new in self._rename.items() if _spells(old, parts, wholly=True))
        renamed = (
            next((self._rename[s] for s in part if s in self._rename), part[0]) for part in parts
        )
        return next(whole, ", ".join(renamed))

    def heading(self, option: str, value: Any) -> str:
        """A value of the grid above a table's column."""
        (part,) = self._parts("", {option: value})
        return next((self._rename[text] for text in part if text in self._rename), part[0])

    def tick(self, option: str, value: Any) -> str:
        """A variant or a value on an axis that names the option."""
        (part,) = (
            self._parts(value, {}) if option == "variant" else self._parts("", {option: value})
        )
        is_choice = option in PLUGINS and part[0] != part[1]
        plain = choice_label(option, value) if is_choice else value_text(value)
        return next((self._rename[text] for text in part if text in self._rename), plain)

    def _value_labels(self, option: str) -> dict[str, str]:
        values = self.study.grid[option]
        labels = {value_text(value): value_label(option, value, self.swept) for value in values}
        counts = Counter(labels.values())  # Two files may each have a class of one name.
        return {
            text: label if counts[label] == 1 else self.study.name("", {option: value})
            for (text, label), value in zip(labels.items(), values, strict=True)
        }

    def _parts(self, variant: str, coordinates: Options) -> list[tuple[str, ...]]:
        """For each part of a name, the ways to write it; the first is shown."""
        parts: list[tuple[str, ...]] = [(variant,)] if variant else []
        for option, value in coordinates.items():
            text = value_text(value)
            short = self.study.name("", {option: value})
            parts.append((self._values[option][text], short, f"{option}={text}"))
        return parts

    def _matching(self, points: list[Point], name: str, flag: str) -> list[Point]:
        if found := [
            p for p in points if _spells(str(name), self._parts(p.variant, p.coordinates))
        ]:
            return found
        known = [*self.study.variants, *(x for o in self.swept for x in self._values[o].values())]
        raise InputError(
            f"{flag}: nothing is called {name!r}. There is {'; '.join(known[:40]) or 'one line'}."
        )


def require_distinct(labels: Iterable[str]) -> None:
    """Refuse names that would pool different schemes."""
    for label, count in Counter(labels).items():
        if count > 1:
            raise InputError(
                f"{count} lines would be called {label!r}. Tell them apart by --rename."
            )


def _spells(name: str, parts: Sequence[tuple[str, ...]], wholly: bool = False) -> bool:
    """Whether the name is some of the parts, or all, with commas between or within them."""
    for index, part in enumerate(parts):
        rest = [*parts[:index], *parts[index + 1 :]]
        for text in part:
            if name == text and not (wholly and rest):
                return True
            after = name.removeprefix(f"{text},")
            if after != name and _spells(after.lstrip(), rest, wholly):
                return True
    return False


def _words(name: str) -> str:
    return " ".join(w.upper() if w in ("snr", "mse", "csi") else w for w in name.split("_"))
