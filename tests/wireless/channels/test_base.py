import numpy as np
import pytest

from airfl_lightning.core.errors import InputError
from airfl_lightning.wireless.channels import ChannelModel, Channels

LINK = np.array([[1, 1j], [3, 3j]])


def test_the_default_path_gain_is_the_mean_over_nodes_and_antennas():
    channels = Channels(LINK, [[2, 2], [2, 0]])
    assert channels.uplink_path_gain.tolist() == [5, 5]
    assert channels.downlink_path_gain.tolist() == [3, 3]
    assert (channels.reciprocal, channels.positions) == (False, None)


def test_arrays_are_read_only_copies():
    link = LINK.copy()
    channels = Channels(link, link)
    link[0, 0] = 7
    assert channels.uplink[0, 0] == 1
    with pytest.raises(ValueError, match="read-only"):
        channels.uplink[0, 0] = 7


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"uplink": [1, 2]}, r"\[nodes, antennas\]"),
        ({"uplink": [["a", "b"]]}, "complex128 array"),
        ({"downlink": LINK[:1]}, r"downlink \(1, 2\)"),
        ({"downlink": [[1, 1], [1, np.nan]]}, "downlink of node 1 is NaN"),
        ({"uplink": [[0, 1], [0, 0]]}, "uplink of node 1 is all zero"),
        ({"reciprocal": True}, "conjugate"),
        ({"uplink_path_gain": [1, 0]}, "node 1 has 0"),
        ({"uplink_path_gain": [1, np.inf]}, "NaN or infinite"),
        ({"uplink_path_gain": [1j, 1]}, "float64 array"),
        ({"positions": np.zeros((2, 2))}, "positions must have shape"),
    ],
)
def test_bad_channels_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        Channels(**{"uplink": LINK, "downlink": LINK, **change})


@pytest.mark.parametrize(
    ("drawn", "message"), [(LINK, "not ndarray"), (Channels(LINK, LINK), r"ask for \(2, 3\)")]
)
def test_check_names_a_model_that_draws_the_wrong_thing(drawn, message):
    class Mine(ChannelModel):
        def draw(self, num_nodes, num_antennas, seed, round):
            return drawn

    with pytest.raises(InputError, match=f"Mine.*{message}"):
        Mine().check(2, 3, 0, 10)
