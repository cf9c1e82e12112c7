"""Flags and config files: everyday variants, absurd input, and any input at all."""

import enum
import math
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

from airfl_lightning.core import limits
from airfl_lightning.core.errors import InputError
from airfl_lightning.options import build, parse_flags, read_config, resolve, to_yaml, yaml_text
from airfl_lightning.options.signatures import Argument, FlagText

QUICK = settings(derandomize=True, max_examples=150, deadline=None, database=None)
NAMES = st.sampled_from(
    [
        *sorted(resolve()),
        *("", ".", "radio", "design.", "design.class_path", "design.init_args"),
        *("codec", "uplink", "server", "downlink", "codec.fraction"),
        *("data.dataset_args.x", "trainer.strategy", "format_version"),
    ]
)
# No dots in free text: a dotted choice would import whatever module it happened to spell.
TEXT = st.text(st.characters(exclude_characters=".", exclude_categories=["Cs"]), max_size=8)
PIECES = st.sampled_from(
    [
        *"[]{}:,-?#&*!|>'\"%@~\\\n\t\0\u00a0\u2212",
        *(": ", "- ", "\n  ", "---", "<<", "&a ", "*a", '"\\U99999999"', "%YAML 1"),
        *(f"!!{tag} " for tag in ("int", "float", "set", "binary", "timestamp", "bool", "map")),
        *("1e999", "9" * 400, "nan", "-inf", "1_", "0.5", "null", "true"),
        *("ErrorFree", "FromFile", "mlp", "topk", "analog", "ideal", "none", "[topk, sign]"),
    ]
)
SOUP = st.lists(PIECES | TEXT, max_size=6).map("".join)
DATA = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text() | SOUP,
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text() | SOUP, inner, max_size=3)
    ),
    max_leaves=6,
)


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return tmp_path_factory.mktemp("parsers") / "config.yaml"


def read(file, text):
    file.write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_config(file)


def check_usable(file, *layers):
    """Options that resolve must also build or be refused, and be saved as they are."""
    options = resolve(*layers)
    try:
        assert to_yaml(resolve(read(file, to_yaml(options)))) == to_yaml(options)
    except InputError as error:
        raise AssertionError(f"The saved config is refused: {error}") from error
    for prefix in ("", "trainer"):
        build(options, prefix)


@QUICK
@given(
    st.lists(NAMES.map("--{}".format) | SOUP | st.builds("--{}={}".format, NAMES, SOUP), max_size=4)
)
@example(["--config", "\0"])
@example(["--seed", "9" * 5000])
def test_any_flags_give_options_or_a_message(file, words):
    with suppress(InputError):
        check_usable(file, *parse_flags(words))


@QUICK
@given(
    st.lists(st.builds("{}: {}".format, NAMES | SOUP, SOUP), max_size=3).map("\n".join)
    | st.binary()
)
def test_any_config_gives_options_or_a_message(file, text):
    with suppress(InputError):
        check_usable(file, read(file, text))


SOUND = st.fixed_dictionaries(
    {"rounds": st.integers(1, 10**6)},
    optional={
        "model.lr": st.floats(1e-9, 10),
        "radio.server_noise_dbw": st.floats(-300, 300) | st.just(-math.inf),
        "radio.node_power_dbw": st.lists(st.floats(-30, 30), min_size=1, max_size=3),
        "model.network": st.sampled_from(["linear", "mlp"]),
        "data.standardise": st.booleans(),
    },
)


@settings(QUICK, max_examples=25)
@given(SOUND, st.booleans())
def test_sound_flags_and_configs_are_accepted_and_obeyed(file, wanted, with_equals):
    words = [[f"--{k}={v}"] if with_equals else [f"--{k}", str(v)] for k, v in wanted.items()]
    text = "\n".join(f"{name}: {value}" for name, value in wanted.items())
    for layers in (parse_flags([word for pair in words for word in pair]), [read(file, text)]):
        options = resolve(*layers)
        assert {name: options[name] for name in wanted} == wanted


@pytest.mark.slow
@QUICK
@given(DATA)
def test_yaml_reads_back_as_it_was_written(value):
    assert yaml_text.load(yaml_text.dump({"key": value})) == {"key": value}


@pytest.mark.parametrize(
    "text",
    [
        "rounds: 1e3\nradio:\n  server_noise_dbw: -40",
        'rounds: "1000"\nradio.server_noise_dbw: \u221240',
        "rounds\u00a0:\u00a01000.0\u00a0\nradio:\u00a0\n\u00a0\u00a0server_noise_dbw: -40\u00a0#",
        "\u200brounds: 1_000\u200b\r\nradio: {server_noise_dbw:\u202f-4e1}\r\n",
        "---\nrounds: 1000\nradio.server_noise_dbw: -40\n---\n",
        "<<: &shared {rounds: 1000}\nradio.server_noise_dbw: -40\n...\n",
    ],
)
def test_pasted_and_typed_variants(text, file):
    options = resolve(read(file, text))
    assert options == resolve() | {"rounds": 1000, "radio.server_noise_dbw": -40}
    assert type(options["rounds"]) is int


def test_odd_spaces_inside_text_are_kept(file):
    assert read(file, "out: a\u00a0b")["out"] == "a\u00a0b"
    assert read(file, "out: 'a:\u00a0b\u00a0,'")["out"] == "a:\u00a0b\u00a0,"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_the_usual_encodings(encoding, file):
    assert read(file, "out: café # 20 °C\r\n".encode(encoding)) == {"out": "café"}


def nine_levels(entry):
    levels = [f"a{i}: &a{i} {entry(', '.join([f'*a{i - 1}'] * 9))}" for i in range(1, 10)]
    return "\n".join(["a0: &a0 {x: 1}", *levels])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (nine_levels("[{}]".format), "limit of 100,000 values"),
        (nine_levels("{{<<: [{}]}}".format), "limit of 100,000 values"),
        ("a: " + "[" * 5000 + "]" * 5000, "limit of 50 levels"),
        ("a:\n" + "- " * 5000 + "1", "limit of 50 levels"),
        ("a0: &a0 1\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}]\n" for i in range(99)), "50 levels"),
        ("a: &a [*a]", "limit of 50 levels"),
        ("#" * 2**21, "2,097,152 is past the limit of 1,048,576 bytes"),
        ("seed: 1\n---\nseed: 2", "line 2: a second document"),
        ("seed: !!int x", "line 1: x is not a valid int"),
        (b"PK\3\4\0\0\0\xff\0\0\xd8", "not plain text"),
        ("<<: {a: 1}\nseed: 1\nseed: 2", "line 3: the key seed is given twice"),
    ],
    ids=range(11),
)
def test_absurd_files_are_refused_by_name(text, cause, file):
    with pytest.raises(InputError, match=f"config.yaml.*{cause}"):
        read(file, text)


def test_a_flags_value_has_the_same_limits():
    with pytest.raises(InputError, match=r"--radio\.node_power_dbw: .* 50 levels"):
        resolve(*parse_flags(["--radio.node_power_dbw", "[" * 5000]))


@pytest.mark.parametrize(
    "line", ["roundz: 3", "radio: {num_antenas: 2}", "design.quantle: 1", "test_every: 0"]
)
def test_an_error_names_the_file_that_gave_the_option(line, airfl, tmp_path):
    (tmp_path / "sound.yaml").write_text("seed: 1\nrounds: 2\nradio.num_antennas: 2")
    (tmp_path / "faulty.yaml").write_text(line)
    status, _, error = airfl("--config", "faulty.yaml", "--config", "sound.yaml")
    assert status == 2
    assert "faulty.yaml" in error
    assert "sound.yaml" not in error
    assert "yaml" not in airfl("--config", "sound.yaml", "--rounds", 0)[2]


@dataclass
class Span:
    low: float
    high: int


class Colour(enum.Enum):
    red = 1


@pytest.mark.parametrize(
    ("hint", "text", "wanted"),
    [
        (list[int] | None, "[1e3, 2]", [1000, 2]),
        (tuple[float, str], "[1, a]", (1.0, "a")),
        (str | list[str], "a: b", "a: b"),
        (str | list[str], "[a]", ["a"]),
        (float | Sequence[float], "-inf", -math.inf),
        (dict[str, list[float]], "{a: [1]}", {"a": [1.0]}),
        (dict[str, Any], "{class_path: os.getpid}", {"class_path": "os.getpid"}),
        (int | Literal["auto"], "auto", "auto"),
        (Path, "2024", Path("2024")),
        (Colour, "red", Colour.red),
        (list[Colour] | None, "[red]", [Colour.red]),
        (Callable[[float], float] | None, "math.sqrt", math.sqrt),
        (Iterable[float], "[1, '2']", [1.0, 2.0]),
        (Span, "{low: 1, high: 1e1}", Span(1.0, 10)),
        (bool, "no", False),
        (torch.dtype | None, "torch.float64", torch.float64),
    ],
)
def test_values_follow_the_structure_of_their_hints(hint, text, wanted):
    assert repr(Argument(hint).convert("x", FlagText(text))) == repr(wanted)


@pytest.mark.parametrize(
    ("hint", "text"),
    [
        (int, "2.5"),
        (int, "true"),
        (list[float], "[true]"),
        (bool, "1"),
        (Collection[int], "abc"),
        (bool, "y"),
        (int, "1e17"),
        (int, "1e20"),
        (float, "9" * 400),
        (list[dict[str, Any]], "[1]"),
        (tuple[int, int], "[1]"),
        (Literal[1, 2], "true"),
    ],
)
def test_values_that_do_not_fit(hint, text):
    with pytest.raises(InputError, match="--x must be"):
        Argument(hint).convert("x", FlagText(text))


def test_the_docs_state_every_limit(pytestconfig):
    table = (pytestconfig.rootpath / "docs/options.md").read_text().partition("## Limits")[2]
    for limit in vars(limits).values():
        if isinstance(limit, limits.Limit):
            assert f"| {limit.most:,} |" in table, limit
