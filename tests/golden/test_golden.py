"""A released seed keeps giving the numbers that `record.py` took from that release."""

import json
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

HERE = Path(__file__).parent
RECORDED = dict(list(pd.read_csv(HERE / "metrics.csv").groupby("case", sort=False)))
run = runpy.run_path(str(HERE / "record.py"))["run"]


QUICK = [name for name in RECORDED if len(json.loads(name)) == 1 and "devices" not in name]


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[] if n in QUICK else [pytest.mark.slow]) for n in RECORDED]
)
def test_a_released_seed_gives_its_numbers(name, tmp_path):
    case = json.loads(name)
    wanted = RECORDED[name].drop(columns="case").dropna(axis=1, how="all")
    found = run(case, tmp_path)[1:]
    single = case.get("trainer.precision") == "32-true"
    for column in wanted:
        # A gap is a certificate's slack, which follows the solver's last digits.
        floor = 1e-3 if column.endswith("gap_db") else 1e-9 if single else 1e-13
        np.testing.assert_allclose(
            found[column], wanted[column], rtol=1e-4 if single else 1e-6, atol=floor, err_msg=column
        )
