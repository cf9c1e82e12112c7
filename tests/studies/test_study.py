import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from airfl_lightning.core.errors import InputError
from airfl_lightning.studies.study import KEYS, Study
from airfl_lightning.studies.trials import folder_names

TUNE = {"tune": {"model.lr": [1, 2]}}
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
        ({"seeds": 1e9}, "limit of 10,000 seeds"),
        ({"seeds": [10**20], "draws": 1}, "past the limit"),
        ({"grid": dict.fromkeys("abcd", range(100))}, "100,000,000 is past the limit"),
        ({"tune": dict.fromkeys("abcd", range(100))}, "past the limit"),
        ({"grid": {"a": range(10**12)}}, "past the limit"),
        ({"grid": GRID, "tune": GRID}, "which `grid` sweeps"),
        ({"variants": {"a": {"model.lr": 1, **TUNE}}}, "both sets and tunes"),
        ({"variants": {"a": {"model.lr": 1}}, **TUNE}, "no effect"),
        ({"tuning": {"seeds": 1}}, "no effect"),
        ({**TUNE, "draws": 3}, "needs training"),
        ({**TUNE, "seeds": 3, "tuning": {"seeds": [2]}}, "both tuned on and reported"),
        ({**TUNE, "tuning": {"metric": "mine"}}, "needs `goal: max`"),
        ({**TUNE, "tuning": {"seed": 1}}, "Did you mean `seeds`"),
        ({**TUNE, "base": {"data.validation": 0.1}}, "under `tuning`"),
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


def test_counts_may_be_quoted_or_have_exponents():
    study = Study.from_mapping({"seeds": "2", "draws": 1e3})
    assert (study.seeds, repr(study.draws)) == ((0, 1), "1000")


def test_a_variant_replaces_or_fixes_what_the_study_tunes():
    variants = {"a": {}, "b": {"model.lr": 1}, "c": {"tune": {"model": {"lr": [5], "x": [6, 7]}}}}
    study = Study.from_mapping({"tune": {"model.lr": [2, 3]}, "variants": variants, "seeds": 4})
    tuned = [[tuple(c.tuned.values()) for c in study.candidates(p)] for p in study.points()]
    assert tuned == [[(2,), (3,)], [()], [(5, 6), (5, 7)]]
    assert study.most_trials() == 3 * 4 + 4 * 2


WORDS = st.sampled_from(
    [
        *(*KEYS, "model.lr", "design", "radio", "variant", "a", "seed", "", "2", "1e400", "nan"),
        *("metric", "goal", "validation", "max", "loss", "class_path", "init_args", "\x00"),
    ]
)
SCALARS = st.none() | st.booleans() | st.integers() | st.integers(0, 3) | st.floats() | WORDS
VALUES = st.recursive(
    SCALARS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS | SCALARS, inner, max_size=3),
    max_leaves=8,
)
SOUND = {
    "grid": GRID,
    "variants": {"a": {"tune": {"design": ["FadeAware"]}}, "b": None},
    "tune": {"model.lr": [1, 2]},
    "baseline": "a",
}


@pytest.mark.slow
@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(st.dictionaries(st.sampled_from(KEYS), VALUES, min_size=1, max_size=2), st.booleans())
def test_any_file_is_refused_clearly_or_saved_whole(tmp_path_factory, changes, on_sound_study):
    file = tmp_path_factory.getbasetemp() / "fuzzed.yaml"
    file.write_text(yaml.safe_dump((SOUND if on_sound_study else {}) | changes))
    try:
        study = Study.from_file(file)
    except InputError:
        return
    schemes = [point.scheme for point in study.points()]
    assert {study.baseline_of(point) for point in study.points()} <= {None, *schemes}
    file.write_text(study.to_yaml())
    assert Study.from_file(file).to_yaml() == study.to_yaml()


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(
    st.lists(st.text("ab é:#-1", min_size=1).filter(str.strip), min_size=1, unique=True),
    st.lists(st.floats(1e-9, 1), min_size=1, max_size=3, unique=True),
    st.lists(st.integers(0, 10**5), min_size=1, max_size=3, unique=True),
)
def test_any_sound_file_is_accepted(tmp_path_factory, names, rates, seeds):
    file = tmp_path_factory.getbasetemp() / "sound.yaml"
    parts = {"variants": {name: {} for name in names}, "grid": {"model.lr": rates}, "seeds": seeds}
    file.write_text(yaml.safe_dump(parts, sort_keys=False))
    study = Study.from_file(file)
    points = [(point.variant, point.coordinates["model.lr"]) for point in study.points()]
    assert (points, study.seeds) == ([(n, rate) for n in names for rate in rates], tuple(seeds))


@pytest.mark.parametrize(
    ("shared", "own"),
    [
        ({"grid": {"radio.node_power_dbm": [10, 20]}}, {"radio.node_power_dbw": 0}),
        ({"tune": {"radio.node_power_dbm": [10, 20]}}, {"radio.node_power_dbw": 0}),
        (
            {"settings": {"low": {"radio.node_power_dbm": 10}}},
            {"tune": {"radio.node_power_dbw": [0, 1]}},
        ),
    ],
)
def test_a_variant_cannot_replace_a_varied_level_in_another_unit(shared, own):
    with pytest.raises(InputError, match=r"would replace the study's radio\.node_power_dbm"):
        Study.from_mapping(shared | {"variants": {"a": {}, "b": own}})
