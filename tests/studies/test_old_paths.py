"""What names a module that has moved since it was stored still opens."""

import pytest

import airfl_lightning as airfl
from airfl_lightning.options import read_config, resolve

OLD = "airfl_lightning.aggregation.digital.Digital"


@pytest.mark.parametrize("head", ["", "format_version: 1\n"])
def test_a_config(head, tmp_path):
    partition = "airfl_lightning.{}.theorem.dataset.InOrder".format
    text = f"{head}aggregator: {OLD}\ndata.partition: {partition('studies')}"
    (tmp_path / "config.yaml").write_text(text)
    options = resolve(read_config(tmp_path / "config.yaml"))
    assert (options["aggregator"], options["data.partition"]) == ("Digital", partition("paper"))


def test_a_study_whose_schemes_are_named_after_one(made_up):
    out = made_up(lambda *at: {"loss": at[3]}, grid={"aggregator": [OLD, "AirComp"]})
    assert OLD in (out / "results.csv").read_text()
    table = airfl.table(out)
    assert (list(table["name"]), list(table["loss_mean"])) == (["Digital", "AirComp"], [4, 4])
