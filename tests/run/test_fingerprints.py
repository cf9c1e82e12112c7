import ast
import hashlib

import pytest

from airfl_lightning.options.fingerprints import changed, fingerprints

SOURCE = '''"""Schemes."""
import math
from airfl_lightning.wireless import FadeAware, UniformForcing

SCALE = 2
TABLE = {}
TABLE["a"] = 3
UNUSED = 4

def register(kind):
    TABLE[kind.__name__] = kind
    return kind

def helper():
    return math.sqrt(SCALE) * TABLE["a"]

class Base(UniformForcing):
    power = 5

class Mine(Base):
    """Mine."""
    def gain(self):
        return helper() + 6

class Other(FadeAware):
    size = 7

@register
class Registered:
    size = 8

if __name__ == "__main__":
    print(9)
'''


@pytest.fixture
def of(tmp_path):
    def fingerprint(source, contents="", option="design"):
        (tmp_path / "mine.py").write_text(source)
        return fingerprints({option: f"{tmp_path}/mine.py:Mine"}, {option: contents})

    return fingerprint


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("size = 7", "size = 0"),
        ("UNUSED = 4", "UNUSED = 0"),
        ("print(9)", "print(0)"),
        ('"""Mine."""', "# No docstring."),
        ("import FadeAware,", "import FadeAware, PowerControl,"),
        ("class Other", "import json\nclass New(Mine): pass\nclass Other"),
    ],
)
def test_edits_that_a_class_cannot_feel(old, new, of):
    assert old in SOURCE
    assert changed(of(SOURCE), of(SOURCE.replace(old, new))) == {}


@pytest.mark.parametrize(
    ("old", "new"),
    [
        *((f" {digit}\n", " 0\n") for digit in (2, 3, 5, 6, 8)),
        ("import math", "import cmath as math"),
        ("class Other", "SCALE = 1\nclass Other"),
        ("class Other", "Mine.power = 1\nclass Other"),
        ("class Other", "_ = register(int)\nclass Other"),
    ],
)
def test_edits_that_it_can(old, new, of):
    assert changed(of(SOURCE), of(SOURCE.replace(old, new))) == {"design": "code"}


def test_code_that_looks_names_up_depends_on_its_whole_file(of):
    source = SOURCE.replace("helper() + 6", "globals()['UNUSED']")
    assert changed(of(source), of(source.replace("= 4", "= 0"))) == {"design": "code"}


@pytest.mark.parametrize("contents", ["", "0123456789abcdef"])
def test_a_released_checksum_of_the_whole_file_is_understood(contents, of):
    whole = hashlib.sha256(ast.unparse(ast.parse(SOURCE)).encode()).hexdigest()[:16]
    stored = {"design": whole + contents}
    assert changed(stored, of(SOURCE + "# A comment.", contents)) == {}
    assert changed(stored, of(SOURCE + "x = 1", contents)) == {"design": "code"}
    assert changed(stored, of(SOURCE + "x = 1", "f" * 16)) == {"design": "contents"}


def test_a_loss_counts_as_code_but_a_logger_does_not(of):
    assert of(SOURCE, option="model.loss")
    assert not of(SOURCE, option="trainer.logger")
