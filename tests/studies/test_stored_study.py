"""A study stored by an earlier release continues, whatever options have been added since."""

import shutil
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest

from airfl_lightning.core.errors import InputError
from airfl_lightning.studies.study import Study
from airfl_lightning.studies.sweep import run_study

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("in_process")]


@pytest.fixture
def stored(tmp_path):
    """As if the study had been made before two of its options existed."""
    out = Path(shutil.copytree(Path(__file__).parent / "format-1", tmp_path / "study"))
    for config in out.glob("*/seed=0/config.yaml"):
        lines = config.read_text().splitlines(keepends=True)
        config.write_text("".join(x for x in lines if "quantile" not in x and "dropout" not in x))
    return Study.from_file(out / "study.yaml"), out


def test_it_is_kept_renamed_and_extended(stored, tmp_path):
    study, out = stored
    renamed = replace(study, variants={f"new-{k}": v for k, v in study.variants.items()})
    assert run_study(renamed, out, 1, quiet=True).skipped == 2
    longer = replace(renamed, base=study.base | {"rounds": 2})
    for folder in (out, tmp_path / "fresh"):
        assert run_study(longer, folder, 1, quiet=True).ran == 2
    for name in longer.variants:
        extended, fresh = (
            pd.read_csv(folder / name / "seed=0/metrics.csv")[["loss", "mse", "total_energy"]]
            for folder in (out, tmp_path / "fresh")
        )
        pd.testing.assert_frame_equal(extended, fresh, rtol=1e-4)


def test_a_new_option_off_its_default_is_another_study(stored):
    study, out = stored
    with pytest.raises(InputError, match=r"radio\.dropout was 0\.0, not 0\.5"):
        run_study(replace(study, base=study.base | {"radio.dropout": 0.5}), out, 1, quiet=True)


def test_a_stored_option_that_is_now_refused_for_having_no_effect_continues(tiny_npz, tmp_path):
    base = {"rounds": 1, "data.dataset": tiny_npz, "data.num_nodes": 3}
    variant = {"aggregator": "IdealDownlink", "design": "UplinkOnly", "design.beam": "equal"}
    study = Study.from_mapping({"base": base, "variants": {"a": variant}})
    with pytest.raises(InputError, match="would have no effect"):
        run_study(study, tmp_path, 1, quiet=True)
    (tmp_path / "study.yaml").write_text(study.to_yaml())
    assert run_study(study, tmp_path, 1, quiet=True).ran == 1
