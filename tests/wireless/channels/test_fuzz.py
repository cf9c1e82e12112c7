"""Any text given to the channel files' parsers leads to a result or an `InputError`.

Each parser also gets inputs that it must accept, so that refusing everything cannot pass.
"""

from contextlib import suppress

import numpy as np
import pytest
import scipy.io
from hypothesis import example, given, settings
from hypothesis import strategies as st

from airfl_lightning.core.delimited import Delimited
from airfl_lightning.core.errors import InputError
from airfl_lightning.wireless import FromFile
from airfl_lightning.wireless.channels.axes import arrange, parse_axes
from airfl_lightning.wireless.channels.formats.table import read_table
from airfl_lightning.wireless.channels.variables import Variable

quick = settings(max_examples=200, derandomize=True, deadline=None, database=None)
ARRAY = np.arange(1.0, 25).reshape(2, 3, 4)
LONG = "9" * 5000


def joined(pieces, separator="", most=8):
    piece = st.sampled_from(pieces) | st.sampled_from(pieces) | st.text(max_size=2)
    return st.lists(piece, max_size=most).map(separator.join)


GOOD_AXES = {
    "round,node,antenna": (2, 3, 4),
    "antenna, node[0:2], round[::2]": (2, 2, 2),
    "path,node[2,0],_[3],_": (1, 2, 1),
}
NAMES = st.sampled_from(["node", "antenna", "round", "complex", "path", "_"])
PICKS = st.just("") | joined([*"0123:,-", "٢", "9" * 18], most=5).map("[{}]".format)


@quick
@given(st.lists(st.tuples(NAMES, PICKS).map("".join), max_size=5).map(",".join) | st.text())
@example(f"round,node[{LONG}],antenna")
@example("round,node,antenna" + ",_" * 100)
@example("round,node,antenna")
@example("antenna, node[0:2], round[::2]")
@example("path,node[2,0],_[3],_")
@pytest.mark.slow
def test_axes(text):
    try:
        shape = arrange(ARRAY, parse_axes("axes", text)).shape
    except InputError:
        shape = None
    assert shape is None or len(shape) == 3
    assert shape == GOOD_AXES.get(text, shape)


@quick
@given(st.permutations(range(4)), st.integers(0, 2), st.integers(1, 3))
def test_any_order_of_axes_gives_the_same_channels(order, start, step):
    rays = np.stack([ARRAY, 10 * ARRAY], -1)
    names = ["round", f"node[{start}::{step}]", "antenna", "ray"]
    axes = parse_axes("axes", ",".join(names[i] for i in order))
    np.testing.assert_array_equal(arrange(rays.transpose(order), axes), 11 * ARRAY[:, start::step])


@pytest.fixture(scope="module")
def matlab_file(tmp_path_factory):
    cells, users = np.empty((2, 2), object), np.empty((1, 2), [("h", object)])
    cells[0, 0], cells[0, 1], cells[1, 0], cells[1, 1] = ARRAY, {"h": ARRAY}, "text", users
    users["h"][0, 0], users["h"][0, 1] = ARRAY, ARRAY
    empty = np.empty((0, 0), object)
    file = tmp_path_factory.mktemp("fuzz") / "h.mat"
    scipy.io.savemat(file, {"c": cells, "u": users, "s": {"h": cells}, "e": empty, "h": ARRAY})
    return file


SUBSCRIPTS = st.sampled_from(["1", "2", ":", "1:2", "2,2"]) | joined([*"012:,"], most=3)
STEPS = SUBSCRIPTS.map("{{{}}}".format) | SUBSCRIPTS.map("({})".format) | joined([".h"], most=1)


@quick
@given(name=st.sampled_from([*"cuseh", ""]), steps=st.lists(STEPS, max_size=4))
@example(name="c", steps=[f"{{{LONG}}}"])
@pytest.mark.slow
def test_variable_paths(matlab_file, name, steps):
    try:
        outcome = Variable(matlab_file, name + "".join(steps)).read()
    except InputError as error:
        outcome = str(error)
    if isinstance(outcome, str):  # A slip in the parser would be blamed on the file instead.
        assert outcome.startswith("`variable`")
    else:
        assert (outcome == ARRAY).all()


@quick
@given(st.sampled_from(["u", "c{2,2}", "c{4}", "s.h{2,2}", "s(1).h{4}"]), st.data())
def test_every_way_to_an_array_is_accepted(matlab_file, users, data):
    picks = {"1": (), "2": (), "1,2": (), ":": (2,), "1:2": (2,), "2:2": (1,), ":,:": (1, 2)}
    pick, new_axes = data.draw(st.sampled_from(list(picks.items())))
    found = Variable(matlab_file, f"{users}({pick}).h").read()
    assert found.tolist() == np.broadcast_to(ARRAY, new_axes + ARRAY.shape).tolist()


CELLS = ["0", "1", "2", "-1.5", "1,5", "1+2i", "(3j)", "1e999", "nan", "", "#", '"', " ", "+"]
HEADS = ["node", "antenna", "round", "ray", "re", "im", "i", "q", "", "0", "1", "#", "index"]


@st.composite
def tables(draw):
    width, delimiter = draw(st.integers(1, 4)), draw(st.sampled_from(",;\t "))
    header, row = (
        st.lists(st.sampled_from(cells), min_size=width, max_size=width).map(delimiter.join)
        for cells in (HEADS, draw(st.sampled_from([CELLS, CELLS[:6]])))
    )
    rows = st.lists(row | row | joined(CELLS, delimiter), max_size=4)
    return "\n".join([*draw(st.lists(header, max_size=1)), *draw(rows)]).encode()


@quick
@given(tables() | st.binary(max_size=30))
@pytest.mark.slow
def test_tables(content):
    with suppress(InputError):
        value = read_table(Delimited.from_bytes(content, "table"))["array"]()
        array, axes = value.numbers(), value.axes
        assert array.size
        assert array.dtype.kind in "fc"
        assert array.ndim == (2 if axes is None else len(parse_axes("axes", axes)))


@quick
@given(
    st.lists(
        st.lists(st.complex_numbers(allow_nan=False, allow_infinity=False), min_size=2, max_size=2),
        min_size=1,
        max_size=3,
    ),
    st.sampled_from(["i", "j"]),
    st.sampled_from([(",", "."), (";", "."), ("\t", "."), (";", ",")]),
)
def test_written_numbers_come_back_exactly(rows, unit, marks):
    lines = (marks[0].join(f"{z.real:.17e}{z.imag:+.17e}{unit}" for z in row) for row in rows)
    content = "\n".join(lines).replace(".", marks[1]).encode()
    assert read_table(Delimited.from_bytes(content, "table"))["array"]().numbers().tolist() == rows


@quick
@pytest.mark.slow
@given(st.permutations(range(4)), st.permutations(range(6)), st.sampled_from(",;\t"))
def test_a_labelled_table_is_accepted_in_any_order(tmp_path_factory, columns, rows, delimiter):
    entries = [[k, n, 1 + k, 1 + n] for k in range(3) for n in range(2)]
    lines = [["node", "antenna", "re", "im"], *(entries[row] for row in rows)]
    file = tmp_path_factory.getbasetemp() / "labelled.csv"
    file.write_text("\n".join(delimiter.join(str(line[c]) for c in columns) for line in lines))
    expected = [[complex(1 + k, 1 + n) for n in range(2)] for k in range(3)]
    assert FromFile(str(file)).draw(3, 2, 0, 1).uplink.tolist() == expected
