"""`settings`, an axis of named groups of options, and the table that has a column for each."""

import pytest
import yaml

import airfl_lightning as airfl
from airfl_lightning.core.errors import InputError
from airfl_lightning.studies.study import Study

SETTINGS = {
    "1": {"radio.num_antennas": 1},
    "big cell": {"radio.num_antennas": 2, "radio.server_power_dbw": 20},
}
VARIANTS = {"paper": {}, "ours": {"design": "FadeAware"}}


@pytest.fixture(scope="module")
def swept(in_process, tmp_path_factory):
    out = tmp_path_factory.mktemp("settings")
    return airfl.sweep(out=out, settings=SETTINGS, variants=VARIANTS, draws=3, seeds=2, quiet=True)


def test_a_setting_is_its_options(swept, tmp_path):
    spelt_out = {f"{v}, {s}": VARIANTS[v] | SETTINGS[s] for v in VARIANTS for s in SETTINGS}
    plain = airfl.sweep(out=tmp_path, variants=spelt_out, draws=3, seeds=2, quiet=True)
    assert swept.results[["scheme", "mse"]].equals(plain.results[["scheme", "mse"]])
    assert list(swept.results["setting"].unique()) == list(SETTINGS)
    study = swept.tables.study
    assert Study.from_mapping(yaml.safe_load(study.to_yaml())) == study
    for name in ("big cell", "setting=big cell"):
        table = airfl.table(swept, baseline=name, lines="1")
        assert list(table["baseline"]) == ["paper, big cell", "ours, big cell"]


def test_a_table_across_an_option_has_the_same_cells_in_other_places(swept):
    def cells(**flags):
        text = airfl.table(swept, format="markdown", **flags).partition("\n\n")[0]
        return [[cell.strip() for cell in row.split("|")[1:-1]] for row in text.splitlines()]

    long = dict(cells()[2:])
    head, _, *rows = cells(across="setting", rename={"big cell": "Cell"})
    assert head == ["Scheme", "1", "Cell"]
    assert rows == [[v, *(long[f"{v}, {s}"] for s in SETTINGS)] for v in VARIANTS]
    assert cells(across="setting", lines=["ours", "1"])[3][2] == "\N{EN DASH}"
    with pytest.raises(InputError, match="needs a swept option, not mse"):
        cells(across="mse")
    with pytest.raises(InputError, match="leave out --target and --baseline"):
        cells(across="setting", baseline="paper")
    with pytest.raises(InputError, match="CSV has a row for each"):
        airfl.table(swept, across="setting", format="csv")


def test_a_variant_can_skip_a_setting_even_as_the_baseline(in_process, tmp_path):
    variants = VARIANTS | {"paper": {"skip": "1"}}
    result = airfl.sweep(
        out=tmp_path, settings=SETTINGS, variants=variants, draws=2, baseline="paper"
    )
    table = airfl.table(result)
    assert list(table["scheme"]) == ["paper, big cell", "ours, 1", "ours, big cell"]
    assert list(table["baseline"]) == ["", "", "paper, big cell"]
    head = airfl.table(result, across="setting", format="markdown").splitlines()[0]
    assert head.index("1") < head.index("big cell")


@pytest.mark.parametrize(
    ("study", "message"),
    [
        ({"grid": {"radio.num_antennas": [1]}}, "and so does `grid`"),
        ({"tune": {"radio.server_power_dbw": [1, 2]}}, "and so does `tune`"),
        ({"variants": {"a": {"radio.num_antennas": 8}}}, "and so does variant 'a'"),
        ({"grid": {"setting": ["1"]}}, "name each one under `settings`"),
        ({"variants": {"a": {"skip": ["big"]}}}, "The study has 1, big cell"),
        ({"variants": {"a": {"skip": list(SETTINGS)}}}, "would skip every setting"),
        ({"settings": {1: {}}}, "A setting's name must be one line of text"),
        ({"settings": {"a": {"seed": 1}}}, "cannot set `seed`"),
        ({"settings": {"b, c": {}, "c": {}}, "variants": {"a": {}, "a, b": {}}}, "Two schemes"),
    ],
)
def test_a_setting_that_could_not_be_obeyed_is_refused(study, message):
    with pytest.raises(InputError, match=message):
        Study.from_mapping({"settings": SETTINGS} | study)
