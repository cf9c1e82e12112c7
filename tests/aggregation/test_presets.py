"""Every preset is called in the same way."""

import pytest

from airfl_lightning.aggregation import AGGREGATORS
from airfl_lightning.options import resolve
from airfl_lightning.options.aggregator import build_aggregator
from airfl_lightning.wireless import FadeAware, Radio, Rayleigh


@pytest.mark.parametrize("name", AGGREGATORS)
def test_the_radio_comes_first_and_the_rest_by_keyword(name):
    own = {"clip_norm": 1.0} if name == "Private" else {}
    settings = {"channel": Rayleigh(), "solver": "dc", "seed": 3, "pack": True}
    scheme = AGGREGATORS[name](Radio(2), **own, **settings)
    assert scheme.radio == Radio(2)
    assert {setting: getattr(scheme, setting) for setting in settings} == settings
    with pytest.raises(TypeError, match="positional"):
        AGGREGATORS[name](Radio(2), Rayleigh(), **own)


@pytest.mark.parametrize("name", ["AirComp", "IdealDownlink"])
def test_an_instance_is_saved_as_its_options(name):
    scheme = AGGREGATORS[name](Radio(2), design=FadeAware(quantile=0.3), pack=True)
    flags = {"aggregator": name, "aggregator.pack": True, "radio.num_antennas": 2}
    wanted = resolve(flags | {"design": "FadeAware", "design.quantile": 0.3})
    assert resolve({"aggregator": scheme}) == wanted


def test_a_presets_options_never_reach_a_chosen_stage():
    earlier = {"aggregator": "Compressed", "aggregator.fraction": 0.5}
    given = {"aggregator.pack": True, "codec": "topk"}
    scheme, _ = build_aggregator(resolve(earlier, given))
    assert scheme.codecs[0].fraction == resolve({"codec": "topk"})["codec.fraction"] != 0.5
    assert scheme.pack
