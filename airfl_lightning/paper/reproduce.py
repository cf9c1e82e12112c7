"""Running the paper's experiment and the check of Theorem 1, and writing what they show."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from airfl_lightning.core.errors import InputError, check_count
from airfl_lightning.core.files import write_text
from airfl_lightning.paper.claims.paper import paper_findings, paper_study
from airfl_lightning.paper.claims.theorem import theorem_findings
from airfl_lightning.paper.claims.verdicts import MIN_SEEDS, Finding, findings_text
from airfl_lightning.paper.figures.paper import draw_paper_figures
from airfl_lightning.paper.figures.theorem import draw_theorem
from airfl_lightning.paper.theorem.check import compare, theorem_study
from airfl_lightning.paper.theorem.quadratic import Quadratic
from airfl_lightning.run.folder import RunFolder
from airfl_lightning.studies.figures.canvas import Gallery
from airfl_lightning.studies.figures.numbers import write_table
from airfl_lightning.studies.study import Study
from airfl_lightning.studies.study_keys import value_text
from airfl_lightning.studies.sweep import run_study
from airfl_lightning.studies.tables import STUDY_FILE, StudyTables, read_study

PAPER, THEOREM, FIGURES = "paper", "theorem", "figures"
CLAIMS_TABLE, CLAIMS_TEXT = "claims.csv", "claims.txt"
_FIGURE_NAMES = ("mse", "accuracy", "mse_one_seed", "theorem")
# These say where the data is, not what it is.
_HARMLESS = ("data.dataset", "data.dir", "data.download")


@dataclass(frozen=True)
class Reproduction:
    """The tests of the claims, the same as text, and the trials that could not finish."""

    findings: list[Finding]
    report: str
    failed_trials: list[str]


def reproduce(
    out: Path, data_options: Mapping[str, Any], seeds: int, workers: int | None = None
) -> Reproduction:
    """Run the trials that `out` lacks, then draw the figures and test the claims afresh.

    Args:
        out: The folder.
        data_options: `data.*` options for the paper's experiment. Theorem 1 has its own data.
        seeds: How many seeds, from 0.
        workers: How many trials run at once.
    """
    check_count("--seeds", seeds)
    _require_own_folder(out)
    problem, failed = Quadratic(), []
    studies = {PAPER: paper_study(data_options, seeds), THEOREM: theorem_study(problem, seeds)}
    for name, study in studies.items():
        print("The paper's experiment:" if name == PAPER else "\nTheorem 1:", flush=True)
        result = run_study(Study.from_mapping(study), out / name, workers)
        failed += [f"{name}/{failure}" for failure in result.failed]
    with RunFolder(out).locked():
        for file in filter(Path.is_file, _results(out)):
            file.unlink()  # An earlier figure must not stand in for one that cannot be drawn now.
        paper = read_study(out / PAPER)
        comparison = compare(problem, read_study(out / THEOREM).curves)
        draw_paper_figures(Gallery(out / FIGURES, paper.is_sample), paper.curves)
        draw_theorem(Gallery(out / FIGURES), comparison)
        on_data = paper_findings(paper.curves, seeds)
        on_quadratic = theorem_findings(comparison, seeds)
        findings = on_data + on_quadratic
        datasets = [paper.results["dataset"].iloc[0]] * len(on_data)
        datasets += ["quadratic"] * len(on_quadratic)
        write_table(out / CLAIMS_TABLE, pd.DataFrame(findings).assign(dataset=datasets))
        report = _report(paper, problem, on_data, on_quadratic, seeds)
        write_text(out / CLAIMS_TEXT, report + "\n")
    return Reproduction(findings, report, failed)


def _require_own_folder(out: Path) -> None:
    if out.is_file():
        raise InputError(f"--out {out} is a file, not a folder.")
    if RunFolder(out).config.exists() or (out / STUDY_FILE).exists():
        raise InputError(f"--out {out} holds a run or a study. Choose another folder.")
    if not (out / PAPER / STUDY_FILE).exists():
        for file in filter(Path.exists, _results(out)):
            raise InputError(f"--out {out} has {file}, which would be overwritten.")


def _results(out: Path) -> list[Path]:
    figures = [f"{name}.{kind}" for name in _FIGURE_NAMES for kind in ("pdf", "png", "csv")]
    return [out / CLAIMS_TABLE, out / CLAIMS_TEXT, *(out / FIGURES / file for file in figures)]


def _report(
    paper: StudyTables,
    problem: Quadratic,
    on_data: list[Finding],
    on_quadratic: list[Finding],
    seeds: int,
) -> str:
    dataset = paper.results["dataset"].iloc[0]
    names = {"mnist": "full MNIST", "mnist-sample": "the EMBEDDED MNIST SAMPLE, not full MNIST"}
    changes = [
        f" --{name} {value_text(value)}"
        for name, value in paper.study.base.items()
        if name not in _HARMLESS
    ]
    lines = [
        f"Each line gives a mean over {seeds} seed(s), paired by seed, and its 95% interval.",
        "",
        f"The paper's experiment on {names.get(dataset, dataset)}"
        + (f", with{''.join(changes)}" if changes else ""),
        findings_text(on_data),
        "",
        f"Theorem 1 on least squares with K={problem.num_nodes}, d={problem.size}, "
        f"mu={problem.mu:g}, rho={problem.rho:g}",
        findings_text(on_quadratic),
        "",
        "Theorem 1 is expected to fail with a noisy downlink: its proof overlooks that replicas",
        "drift apart. A resynchronised run is the noisy one until its first resynchronisation,",
        "so their least margins can coincide.",
    ]
    if any(finding.verdict == "undecided" for finding in on_data + on_quadratic):
        lines += [
            "",
            f"Undecided: the interval allows both answers, there are fewer than {MIN_SEEDS} seeds,",
            "or a trial gave no result. The same command with more --seeds adds to these trials.",
        ]
    return "\n".join(lines)
