"""The shipped notebook, on a real kernel whose classes must reach real workers."""

import os
from pathlib import Path

import nbformat
import pandas as pd
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parents[2]


@pytest.mark.slow
def test_the_notebook_goes_from_a_scheme_to_a_figure_and_a_table(tmp_path, monkeypatch):
    notebook = nbformat.read(ROOT / "examples/new_scheme.ipynb", as_version=4)
    (parameters,) = (cell for cell in notebook.cells if cell.metadata.get("tags"))
    parameters.source += "\nROUNDS, SEEDS, RATES = 3, 2, [0.01, 0.1]"
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    for name in ("IPYTHONDIR", "JUPYTER_DATA_DIR"):  # So that the kernel is this very Python.
        monkeypatch.setenv(name, str(tmp_path / name))
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", ()) for output in outputs)
    assert r"Random half &" in outputs[-1].text
    results = pd.read_csv(tmp_path / "runs/tutorial/results.csv")
    assert list(results["status"]) == ["finished"] * 6
    assert list(results["backlog"].notna()) == list(results["variant"] == "random half")
    airtime = results.groupby("variant")["total_channel_uses"].mean()
    assert airtime["random half"] == airtime["paper"] / 2
