"""The check for edits follows a user's code into the other files that it imports."""

import importlib
import sys

import pytest

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.imports import import_object
from airfl_lightning.options import capture
from airfl_lightning.options.fingerprints import changed, fingerprints

HELPER = "from .deep import RATE\ndef scale(): return 2 * RATE\ndef other(): return 5\n"
SCHEMES = {
    "name": "from kit.helper import scale\nclass Mine:\n    def f(self): return scale()",
    "module": "import kit.helper\nclass Mine:\n    def f(self): return kit.helper.scale()",
    "alias": "from kit import helper as h\nclass Mine:\n    def f(self): return h.scale()",
    "star": "from kit.helper import *\nclass Mine:\n    def f(self): return scale()",
    "late": "class Mine:\n    def f(self):\n        from kit.helper import scale",
    "made": "import abc\nfrom kit.helper import scale\n"
    "Mine = type('Mine', (abc.ABC,), {'f': scale})",
    "wrapped": "import torch\nfrom kit.helper import scale\n"
    "@torch.no_grad()\ndef Mine(): return scale()",
}


def restart():
    for name in [name for name in sys.modules if name.startswith(("kit", "airfl_user_"))]:
        del sys.modules[name]
    importlib.invalidate_caches()


@pytest.fixture
def of(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "kit").mkdir()

    def fingerprint(scheme, given_as="file", helper=HELPER, deep="RATE = 3", fresh=True):
        for name, text in {"kit/helper": helper, "kit/deep": deep, "kit_mine": scheme}.items():
            (tmp_path / f"{name}.py").write_text(text)
        if fresh:
            restart()
        code = "kit_mine.Mine" if given_as == "module" else f"{tmp_path}/kit_mine.py:Mine"
        if given_as == "notebook":
            exec(scheme, cell := {"__name__": "__main__"})
            code = capture(cell["Mine"])
        return fingerprints({"codec": code}, {})

    yield fingerprint
    restart()


@pytest.mark.parametrize("given_as", ["file", "module", "notebook"])
@pytest.mark.parametrize("how", SCHEMES)
def test_an_edit_to_an_imported_file_is_seen(how, given_as, of):
    scheme = SCHEMES[how]
    before = of(scheme, given_as)
    assert changed(before, of(scheme, given_as, deep="RATE = 3  # Why.")) == {}
    assert changed(before, of(scheme, given_as, deep="RATE = 4")) == {"codec": "code"}
    assert changed(before, of(scheme, given_as, HELPER.replace("2", "7"))) == {"codec": "code"}


def test_what_the_class_does_not_import_plays_no_part(of):
    assert of(SCHEMES["name"]) == of(SCHEMES["name"], helper=HELPER.replace("5", "6"))
    assert "+" not in of("import torch\nclass Mine(torch.nn.Module): pass")["codec"]


def test_a_fingerprint_that_the_release_stored_still_matches(of):
    stored = {"codec": "785e5836eb40addc:eedc87c70165e7f7:"}
    assert changed(stored, of(SCHEMES["name"])) == {}
    assert changed(stored, of(SCHEMES["name"] + " + 1")) == {"codec": "code"}


def test_old_code_in_memory_is_never_recorded_as_the_new(of, tmp_path):
    of(SCHEMES["name"])
    edited = HELPER.replace("2", "7")
    with pytest.raises(InputError, match=r"helper\.py has changed since it was imported"):
        of(SCHEMES["name"], helper=edited, fresh=False)
    importlib.reload(sys.modules["kit.helper"])
    assert import_object("--codec", f"{tmp_path}/kit_mine.py:Mine")().f() == 21
    assert of(SCHEMES["name"], helper=edited, fresh=False) == of(SCHEMES["name"], helper=edited)
