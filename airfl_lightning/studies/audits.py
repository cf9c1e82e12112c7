"""Auditing users' stages before a study starts. `audit.csv` has a row for each finding."""

from itertools import chain
from pathlib import Path

from airfl_lightning.options.sections import STAGES, owner
from airfl_lightning.studies.checking import Plan
from airfl_lightning.studies.runner import Runner
from airfl_lightning.studies.tables import AUDIT_FILE, write_rows
from airfl_lightning.studies.trials import Checked

_AUDITED = ("aggregator", "design", *STAGES)


def audit_study(plan: Plan, runner: Runner, out: Path) -> None:
    """Audit each choice of stages once, at the first point that has it, and store what is found."""
    first: dict[str, Checked] = {}
    for _, (checked, *_) in plan:
        first.setdefault(_stages(checked), checked)
    choices, found = list(first), {}
    calls = [(checked.options,) for checked in first.values()]
    for index, outcome in chain.from_iterable(runner.map("audit", calls)):
        found[choices[index]] = outcome.value
        if outcome.error:
            cause = outcome.error.splitlines()[-1].rstrip(".")
            found[choices[index]] = [("unaudited", f"The scheme could not be audited: {cause}.")]
    if all(findings is None for findings in found.values()):
        return
    rows = dict.fromkeys(
        (point.scheme, *finding)
        for point, (checked, *_) in plan
        for finding in found[_stages(checked)] or ()
    )
    write_rows(out / AUDIT_FILE, ("scheme", "kind", "finding"), rows)
    for sentence in dict.fromkeys(sentence for *_, sentence in rows):
        runner.say(sentence)


def _stages(checked: Checked) -> str:
    """Python objects can share a name, so their checksums count too."""
    items = chain(checked.options.items(), checked.fingerprints.items())
    return repr([item for item in items if owner(item[0]) in _AUDITED])
