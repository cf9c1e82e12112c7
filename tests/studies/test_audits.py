"""A study audits users' stages before it starts, and its tables say what was found."""

import pytest

import airfl_lightning as airfl
from airfl_lightning import aggregation
from airfl_lightning.__main__ import main
from airfl_lightning.studies.report import report

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("in_process")]
STAGES = """
from airfl_lightning.aggregation import Codec, MultipleAccess

class Pull(Codec):
    def __init__(self, share: float = 0.0):
        self.share = share

    def encode(self, values, context):
        return values + self.share * values.mean(dim=0)

class RealSizes(Codec):
    def encode(self, values, context):
        assert context.size != 2001, "no such network"
        return values

class Ideal(MultipleAccess):
    uses = ()

    def send(self, values, context):
        return values.mean(dim=0)
"""


@pytest.fixture
def small(tiny_npz, tmp_path):
    (tmp_path / "mine.py").write_text(STAGES)
    return {"dataset": tiny_npz, "num_nodes": 3, "rounds": 2, "out": tmp_path / "s", "quiet": True}


def test_rows_are_marked_with_what_they_got(small, tmp_path, monkeypatch):
    audit, calls = aggregation.audit, []
    monkeypatch.setattr(aggregation, "audit", lambda *a, **k: calls.append(a) or audit(*a, **k))
    pull = {"codec": f"{tmp_path}/mine.py:Pull"}
    variants = {"paper": {}, "fair": pull, "=peeks": pull | {"codec.share": 0.5}}
    variants["sized"] = {"codec": f"{tmp_path}/mine.py:RealSizes"}
    result = airfl.sweep(variants=variants, grid={"model.lr": [0.1, 0.2]}, **small)
    assert (len(calls), result.failed) == (3, [])

    stored = airfl.load(result.folder)
    assert list(airfl.table(stored)["marks"]) == [""] * 4 + ["free"] * 2 + ["unaudited"] * 2
    for text in ((result.folder / "summary.md").read_text(encoding="utf-8"), report(stored)):
        assert text.count("¶ codec Pull gets information free: what a node encodes") == 1
        assert text.count("? codec RealSizes could not be audited") == 1
        assert "no such network" in text
    assert airfl.table(stored, format="latex").count(r"\textparagraph") == 3

    del variants["=peeks"], variants["sized"]
    assert "marks" not in airfl.table(airfl.sweep(variants=variants, **small))


def test_a_leak_in_any_candidate_marks_a_tuned_row(small, tmp_path):
    tuned = {"codec": f"{tmp_path}/mine.py:Pull", "tune": {"codec.share": [0, 0.5]}}
    result = airfl.sweep(variants={"tuned": tuned}, tuning={"seeds": 1}, **small)
    assert list(airfl.table(result)["marks"]) == ["free"]


def test_a_users_ideal_link_is_marked_in_tables_and_named_beside_figures(small, tmp_path, capsys):
    own = {"uplink": f"{tmp_path}/mine.py:Ideal", "downlink": "analog"}
    result = airfl.sweep(variants={"own": own, "built in": own | {"uplink": "ideal"}}, **small)
    assert list(airfl.table(result)["marks"]) == ["free", ""]
    main(["plot", str(result.folder), "--x", "round"])
    assert "own: uplink Ideal is declared ideal" in capsys.readouterr().out
