import pytest

from airfl_lightning.core.errors import InputError
from airfl_lightning.studies.study import Study
from airfl_lightning.studies.trials import folder_names

GRID = {"radio.num_antennas": [1, 4]}


def test_points_cross_variants_with_the_grid():
    study = Study.from_mapping(
        {"grid": {"radio": {"num_antennas": [1, 4]}}, "variants": {"a": None, "b": {}}, "seeds": 3}
    )
    assert study.seeds == (0, 1, 2)
    assert [point.scheme for point in study.points()] == [
        f"{variant}, num_antennas={n}" for variant in "ab" for n in (1, 4)
    ]


@pytest.mark.parametrize(
    ("baseline", "expected"),
    [
        ("a", [None, None, "a, num_antennas=1", "a, num_antennas=4"]),
        ({"radio.num_antennas": 1.0}, [None, "a, num_antennas=1", None, "b, num_antennas=1"]),
        ({"variant": "b", "radio.num_antennas": 4}, ["b, num_antennas=4"] * 3 + [None]),
        (None, [None] * 4),
    ],
)
def test_a_baseline_keeps_the_coordinates_that_it_does_not_name(baseline, expected):
    study = Study.from_mapping({"grid": GRID, "variants": {"a": {}, "b": {}}, "baseline": baseline})
    assert [study.baseline_of(point) for point in study.points()] == expected


def test_a_saved_study_reads_back(tmp_path):
    study = Study.from_mapping(
        {
            "grid": {"radio.node_noise_dbw": [float("-inf"), 1e-3, [1, 2]]},
            "variants": {"off": {}, "1": {"design": "UplinkOnly"}},
            "seeds": [0],
            "baseline": "off",
            "draws": 3,
        }
    )
    (tmp_path / "s.yaml").write_text(study.to_yaml())
    assert Study.from_file(tmp_path / "s.yaml") == study


@pytest.mark.parametrize(
    ("mapping", "message"),
    [
        ({"seed": 3}, "Did you mean `seeds`"),
        ({"format_version": 2}, "format_version"),
        ({"base": [1]}, "`base` must hold"),
        ({"base": {"seed": 1}}, "cannot set `seed`"),
        ({"grid": {"out": ["a"]}}, "cannot set `out`"),
        ({"grid": {"rounds": 3}}, "list of values"),
        ({"grid": {"rounds": []}}, "list of values"),
        ({"grid": {"model.lr": [1, 1.0]}}, "twice"),
        ({"grid": {"radio": [{"dropout": 0.1}]}}, "one option a line"),
        ({"grid": GRID, "variants": {"a": {"radio.num_antennas": 2}}}, "which `grid` sweeps"),
        ({"variants": {False: {}}}, "quotes"),
        ({"variants": {"a\nb": {}}}, "one line"),
        ({"seeds": 0}, "seeds"),
        ({"seeds": [1, 1]}, "each once"),
        ({"seeds": [-1]}, "at least 0"),
        ({"draws": 0}, "draws"),
        ({"variants": {"a": {}}, "baseline": "b"}, "the study has a"),
        ({"grid": GRID, "baseline": {"rounds": 1}}, "does not sweep"),
    ],
)
def test_bad_studies_are_refused(mapping, message):
    with pytest.raises(InputError, match=message):
        Study.from_mapping(mapping)


def test_folder_names_are_harmless_and_distinct():
    labels = ["..", ".", "../up", "/abs", "a/b", "a b", "a_b", "A_B", "NUL", "results.csv", "-x"]
    labels += ["é" * 300, "é" * 301, "c:\\d", "plain, lr=-0.5"]
    names = folder_names(labels)
    assert names["plain, lr=-0.5"] == "plain,lr=-0.5"
    assert len({name.casefold() for name in names.values()}) == len(labels)
    for name in names.values():
        assert not set(name) & set("/\\: ")
        assert name[0] not in ".-"
        assert name.casefold() not in ("nul", "results.csv")
        assert len(name.encode()) < 255
