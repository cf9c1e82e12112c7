"""Choosing the figures that `airfl plot` and `airfl.plot` are asked for."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from airfl_lightning.core.errors import InputError
from airfl_lightning.run.folder import RunFolder
from airfl_lightning.studies.figures.canvas import Gallery
from airfl_lightning.studies.figures.look import Look
from airfl_lightning.studies.figures.run import plot_run
from airfl_lightning.studies.figures.study import open_plotter, plot_chosen, plot_study
from airfl_lightning.studies.folders import is_run


def draw(
    folder: Path,
    out: str | Path | None,
    x: str | None,
    y: str | None,
    along: str | None,
    lines: str | Sequence[str] | None,
    rename: Mapping[str, str] | None,
    trust_code: bool,
    look: Look,
) -> Gallery:
    """Do what the flags of these names ask for. With `out` None, no file is written."""
    if out is not None and not str(out).strip():
        raise InputError("--out must name a folder, but is empty.")
    gallery = Gallery(None if out is None else Path(out).expanduser(), look=look)
    if is_run(folder) and (lines is not None or rename):
        raise InputError(
            f"--lines and --rename choose among a study's schemes, but {folder} is a run."
        )
    if x is not None or y is not None:
        if trust_code:
            raise InputError("--trust_code would have no effect: --x and --y draw no placement.")
        plot_chosen(open_plotter(folder, gallery, lines, rename), x, y, along)
        return gallery
    if along is not None:
        raise InputError("--along needs --x.")
    look.require_fit_for_all()
    if is_run(folder):
        plot_run(RunFolder(folder), gallery, trust_code)
    else:
        plot_study(open_plotter(folder, gallery, lines, rename), folder, trust_code)
    return gallery
