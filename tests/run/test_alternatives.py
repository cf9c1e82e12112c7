import pytest

from airfl_lightning.core.errors import InputError
from airfl_lightning.options.config_file import read_config, to_yaml
from airfl_lightning.options.resolve import build, resolve

DBW, DBM = "radio.server_power_dbw", "radio.server_power_dbm"


def watts(*layers):
    return build(resolve(*layers), "radio").budget(1).server_power


@pytest.mark.parametrize("dbw", [10.0, 3])
def test_two_units_in_one_layer_are_refused(dbw):
    with pytest.raises(InputError, match=f"--{DBW} and --{DBM}"):
        resolve({DBW: dbw, DBM: 30})


def test_a_later_layer_replaces_a_level_in_any_unit():
    assert watts({DBW: 20}, {DBM: 30}) == 1
    assert watts({DBM: 30}, {DBW: 10.0}) == 10
    assert watts(resolve({DBM: 30}), {DBW: 20}) == 100


def test_a_saved_config_shows_one_level_and_replays(tmp_path):
    options = resolve({DBM: 30})
    assert (options[DBW], options[DBM]) == (None, 30)
    (saved := tmp_path / "config.yaml").write_text(to_yaml(options))
    assert resolve(read_config(saved)) == options
    assert watts(read_config(saved)) == 1


@pytest.mark.parametrize("name", ["radio.node_noise_dbm", "radio.node_noise_figure_db"])
def test_an_unused_level_is_refused_in_any_unit(name):
    with pytest.raises(InputError, match=f"--{name} would have no effect"):
        resolve({"aggregator": "IdealDownlink", name: 5})
