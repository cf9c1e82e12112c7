import pytest

from airfl_lightning.core.delimited import Delimited
from airfl_lightning.core.errors import InputError


def numbers(content, decimal=None):
    table = Delimited.from_bytes(content, "table", decimal)
    return [[table.number(cell) for cell in cells] for _, cells in table.rows()]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize(
    "text",
    [
        "1234.5,-2\n0.125,3e3",
        "1234.5\t-2\r0.125\t3000\r",
        "1234,5;-2\r\n;\r\n0,125;3,0E+03\r\n",
        "1.234,5;\N{MINUS SIGN}2\n0,125;3.000\n",
        "1\N{NO-BREAK SPACE}234,5|-2\n0,125|3 000\n",
        '"1,234.5", -2\n.125, "3,000"\n',
        '"1234,5",-2\n"0,125",3000\n',
        "sep=:\n1234.5:-2\n0.125:3000\n",
        "  1234.5   -2\n  0.125  3000\n",
    ],
)
def test_every_spelling_gives_the_same_numbers(text, encoding):
    assert numbers(text.encode(encoding)) == [[1234.5, -2], [0.125, 3000]]


@pytest.mark.parametrize("content", [b"1,234;5\n", b"1.234;5\n", b"1,234\t5\n", b"1,234|5\n"])
def test_a_mark_that_could_be_either_is_refused(content):
    with pytest.raises(InputError, match=r"line 1: '1[.,]234' is ambiguous"):
        numbers(content)


def test_such_a_mark_is_settled_by_a_statement_or_by_the_rest_of_the_table():
    assert numbers(b"1,234;5\n", ",") == numbers(b"1.234\t5\n") == [[1.234, 5]]
    assert numbers(b"1,234\t0.5\n") == numbers(b"1.234;0,5\n") == [[1234, 0.5]]
    assert numbers(b'"1,234",5\n') == numbers(b"1,234;5\n", ".") == [[1234, 5]]


def test_what_only_looks_like_a_number_is_none():
    text = "0,5;1,5;2.5;1_0;10²;1.2.2024;1 2;é"
    assert numbers(text.encode("cp1252")) == [[0.5, 1.5, *[None] * 6]]


def test_complex_cells_keep_their_decimal_commas():
    table = Delimited.from_bytes(b"1,5-2,25j;1e-3j\n", "table")
    assert [complex(table.plain(cell)) for cell in next(table.rows())[1]] == [1.5 - 2.25j, 1e-3j]


def test_a_workbook_is_not_taken_for_text():
    with pytest.raises(InputError, match="not plain text"):
        numbers(b"PK\x03\x04\x14\x00\x06\x00\x08")
