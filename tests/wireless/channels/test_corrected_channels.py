"""The corrections to the channel models concern the runs whose numbers changed, and no others."""

import pytest

from airfl_lightning.options import resolve
from airfl_lightning.run.affected import steers_for_unequal_shares
from airfl_lightning.run.corrections import corrections_of_draws
from airfl_lightning.wireless import Rayleigh, Rician, Surface

HUGE = {"channel": "Surface", "channel.num_elements": 4097}
INDOORS = {"channel": "Sionna", "channel.indoor_probability": 0.5}
TRUNCATION = {"design": "BroadbandTruncation"}


class Mine(Rayleigh):
    pass


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({}, ""),
        (HUGE, "4,096"),
        (HUGE | {"channel.num_elements": 4096}, ""),
        (HUGE | {"channel.phases": "random"}, ""),
        (INDOORS, "walls"),
        (INDOORS | {"channel.carrier_hz": 7e9}, ""),
        ({"channel": "Sionna"}, ""),
        (TRUNCATION | {"channel": Mine}, "subclasses"),
        (TRUNCATION | {"channel": "Rayleigh"}, ""),
        ({"channel": Mine}, ""),
    ],
)
def test_which_draws_changed(given, expected):
    if given.get("channel") == "Sionna":
        pytest.importorskip("sionna")
    found = list(corrections_of_draws(resolve(given)).values())
    assert len(found) == bool(expected)
    assert expected in "".join(found)


def test_shares_concern_only_a_surface_with_unequal_shards():
    assert steers_for_unequal_shares(Surface(), [0.4, 0.6])
    assert not steers_for_unequal_shares(Surface(), [0.5, 0.5])
    assert not steers_for_unequal_shares(Rician(), [0.4, 0.6])
