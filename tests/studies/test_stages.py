"""Stages as options of a study, and the columns that they log."""

import numpy as np
import pytest

import airfl_lightning as airfl
from airfl_lightning.core.errors import InputError

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("in_process")]
STAGES = """
from airfl_lightning.aggregation import Codec

class Scaled(Codec):
    def __init__(self, gain: float = 1.0):
        self.gain = gain

    def encode(self, values, context):
        if context.round == 1:
            context.log("my gain", self.gain)
        return self.gain * values

class Signs(Codec):
    def encode(self, values, context):
        return values.sign()

    def decode(self, values, context):
        return values.sign()
"""


@pytest.fixture
def small(tiny_npz, tmp_path):
    (tmp_path / "mine.py").write_text(STAGES)
    return {"dataset": tiny_npz, "num_nodes": 3, "rounds": 2, "out": tmp_path / "s", "quiet": True}


def test_a_logged_column_reaches_everything_where_there_is_no_mse(small, tmp_path):
    scaled, signs = (f"{tmp_path}/mine.py:{name}" for name in ("Scaled", "Signs"))
    variants = {
        "chain": {"codec": [signs, scaled], "tune": {"codec.gain": [0.5, 2]}},
        "signs": {"codec": signs},
    }
    tuning = {"metric": "my gain", "goal": "max", "seeds": 1}
    result = airfl.sweep(
        variants=variants, tuning=tuning, baseline="signs", **small | {"quiet": False}
    )
    assert result.metrics["mse"].isna().all()
    np.testing.assert_array_equal(result.results[["codec.gain", "my gain"]], [[2, 2], [np.nan] * 2])
    assert airfl.table(result, "my gain")["my gain_mean"][0] == 2
    assert list(airfl.plot(result, y="my gain").axes[0].lines[0].get_xydata()[0]) == [1, 2]
    assert "accuracy_vs_round" in airfl.plot(result)
    assert "accuracy_vs_round" in airfl.plot(result.folder / "signs/seed=0")
    with pytest.raises(InputError, match=r"--codec was .*Signs, not null"):
        airfl.sweep(variants={"signs": {}}, **small)


def test_a_swept_stage_sets_aside_what_it_cannot_use(small):
    grid = {"design": ["UniformForcing", "FadeAware"], "uplink": ["analog", "digital"]}
    result = airfl.sweep(grid=grid, downlink="ideal", **small)
    assert (result.ran, result.results["trial"].nunique()) == (3, 3)
    names = [text.get_text() for text in airfl.plot(result, "round").legends[0].get_texts()]
    assert names == ["UniformForcing, analog uplink", "digital uplink", "FadeAware, analog uplink"]
