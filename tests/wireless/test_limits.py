import pytest

from airfl_lightning.core.errors import InputError
from airfl_lightning.wireless import ChannelModel, Radio, Rician, export_channels
from airfl_lightning.wireless.beamforming import SCA, SDR

ABSURD = 10**12


class NeverDrawn(ChannelModel):
    def draw(self, num_nodes, num_antennas, seed, round):
        raise AssertionError("drawn")


@pytest.mark.parametrize(
    ("name", "attempt"),
    [
        ("starts", lambda: SCA(starts=ABSURD)),
        ("samples", lambda: SDR(samples=ABSURD)),
        ("num_antennas", lambda: Radio(num_antennas=ABSURD)),
        ("num_nodes", lambda: Radio().budget(ABSURD)),
        ("num_nodes", lambda: Rician().draw(ABSURD, 1, 0, 1)),
        ("num_antennas", lambda: NeverDrawn().check(1, ABSURD, 0, 1)),
        ("num_nodes` times `num_antennas", lambda: NeverDrawn().check(10**6, 10**4, 0, 1)),
        ("rounds", lambda: export_channels(NeverDrawn(), "unwritten.npz", 20, 4, 0, 10**7)),
    ],
)
def test_absurd_sizes_are_refused_before_anything_is_made(name, attempt):
    with pytest.raises(InputError, match=f"`{name}`.*past the limit"):
        attempt()


def test_a_path_loss_that_cannot_be_simulated_names_its_cause():
    with pytest.raises(InputError, match=r"`path_loss_exponent` 30 .* path gain of -5\d\d dB"):
        Rician(path_loss_exponent=30).check(20, 4, 0, 1)
    close = Rician(path_loss_exponent=30, positions=[[-50, 0, 10.01]])
    with pytest.raises(InputError, match="path gain of 570 dB"):
        close.check(1, 4, 0, 1)
    weak = Rician(reference_loss_db=230).draw(20, 4, 0, 1).uplink_path_gain
    assert weak * 1e20 == pytest.approx(Rician().draw(20, 4, 0, 1).uplink_path_gain)
