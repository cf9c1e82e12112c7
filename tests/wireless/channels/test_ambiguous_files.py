"""Files that would run, but not as their author meant."""

import numpy as np
import pytest

from airfl_lightning.core.errors import InputError
from airfl_lightning.wireless import FromFile, Radio, SurfaceFromFile
from airfl_lightning.wireless.link import check_link


@pytest.mark.parametrize(
    ("axes", "message", "meant"),
    [
        (None, "rounds or subcarriers", "node,antenna,round"),
        ("node,antenna,tap", "sums the taps", "node,antenna,path"),
    ],
)
def test_an_axis_that_may_tell_subcarriers_apart_is_not_flattened(axes, message, meant, tmp_path):
    np.save(file := str(tmp_path / "h.npy"), np.full((5, 4, 8), 1e-3j))
    check_link(Radio(), FromFile(file, axes=axes), 5, 0, 1)
    check_link(Radio(num_subcarriers=8), FromFile(file, axes=meant), 5, 0, 1)
    with pytest.raises(InputError, match=message):
        check_link(Radio(num_subcarriers=8), FromFile(file, axes=axes), 5, 0, 1)


def test_a_surfaces_link_in_decibels_is_refused(tmp_path):
    links = {"surface_to_server": np.full((4, 6), 1e-2j), "node_to_surface": np.full((5, 6), 1e-2j)}
    np.savez(tmp_path / "links.npz", direct=np.full((5, 4), -80.0), **links)
    with pytest.raises(InputError, match="look like decibels"):
        SurfaceFromFile(str(tmp_path / "links.npz"))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (
            "node,distance_m,path_loss_db\n0,30,80\n1,40,85\n",
            "name the variable.*distance_m.*path_loss_db",
        ),
        ("node,level_db\n0,-80\n1,-85\n", r"Did you mean db\?"),
    ],
)
def test_a_table_of_losses_holds_only_losses(table, message, tmp_path):
    (file := tmp_path / "losses.csv").write_text(table)
    with pytest.raises(InputError, match=message):
        FromFile(str(file), units="loss_db")
