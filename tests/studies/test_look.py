"""Labels, limits, percentages and bands."""

import pandas as pd
import pytest

import airfl_lightning as airfl
from airfl_lightning.__main__ import main
from airfl_lightning.core.errors import InputError


@pytest.fixture(scope="module")
def folder(made_up):
    def figures(variant, at, seed, round):
        snr = {"uplink_snr_db": {"low": 0, "high": 20}[at["setting"]]} if variant == "air" else {}
        accuracy = round / 10 + seed / 100 + snr.get("uplink_snr_db", 30) / 100
        return {"accuracy": accuracy, "mse": 10.0**-round} | snr

    settings = {"low": {"radio.uplink_snr_db": 0}, "high": {"radio.uplink_snr_db": 20}}
    return made_up(figures, seeds=3, variants={"air": {}, "ideal": {}}, settings=settings)


def test_a_figure_takes_the_look_asked_for(folder):
    (usual,) = airfl.plot(folder, "round").axes
    figure = airfl.plot(
        folder, "round", xlabel="$t", xlim=(1, 3), ylim=(None, 90), percent=True, bands=False
    )
    (axes,) = figure.axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("$t", "Test accuracy (%)")
    assert (axes.get_xlim(), axes.get_ylim()[1]) == ((1, 3), 90)
    assert axes.lines[0].get_ydata() == pytest.approx(100 * usual.lines[0].get_ydata())
    assert usual.collections
    assert not axes.collections
    assert figure.legends[0].get_title().get_text() == "Mean of 3 seeds"


@pytest.mark.slow
def test_the_command_takes_them_and_saves_plain_numbers(folder, tmp_path):
    flags = ["--ylabel", "Right", "--ylim", "-5", "auto", "--percent", "--no_bands"]
    assert main(["plot", str(folder), "--y", "accuracy", "--out", str(tmp_path), *flags]) == 0
    assert pd.read_csv(tmp_path / "accuracy_vs_round.csv")["high"].max() < 1


def test_a_scheme_without_an_snr_is_a_level(folder):
    air, ideal = airfl.plot(folder, "uplink_snr_db").axes[0].lines
    assert air.get_xdata().tolist() == [0, 20]
    assert ideal.get_ydata() == pytest.approx([0.71, 0.71])


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"xlabel": "t"}, "is for one figure"),
        ({"y": "mse", "percent": True}, "needs a fraction"),
        ({"y": "mse", "ylim": (0, 1)}, "logarithmic"),
        ({"x": "round", "ylim": (50, 100)}, "would hide everything"),
        ({"x": "round", "xlim": (3, 1)}, "lower limit first"),
        ({"x": "round", "xlim": 3}, "a lower and an upper limit"),
        ({"x": "variant", "xlim": (0, 1)}, "axis of numbers"),
    ],
)
def test_a_look_that_cannot_be_had_is_refused(asked, message, folder):
    with pytest.raises(InputError, match=message):
        airfl.plot(folder, **asked)
