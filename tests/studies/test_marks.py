"""A table marks the row of a scheme that knew what no real system does."""

import pytest

import airfl_lightning as airfl
from airfl_lightning.studies.report import report

NOTE = "‡ Used the true channels"


@pytest.fixture(scope="module")
def study(made_up):
    def logged(variant, at, seed, round):
        peeks = (variant, at["model.lr"], seed, round) == ("peeks", 2, 1, 2)
        own = {} if variant == "old" else {"oracle": float(peeks)}
        return {"accuracy": 0.5, "loss": 1, "mse": 1} | own

    variants = dict.fromkeys(["fair", "peeks", "old"])
    return made_up(logged, variants=variants, grid={"model.lr": [1, 2]}, seeds=2)


def marked_rows(text):
    return [line for line in text.splitlines() if "‡" in line and NOTE not in line]


def test_one_round_of_one_seed_marks_the_scheme_in_every_format(study):
    assert list(airfl.table(study)["marks"]) == ["", "", "", "oracle", "", ""]
    for name, text in {
        "peeks, learning rate 2 ‡": airfl.table(study, format="markdown"),
        "peeks ‡": airfl.table(study, format="markdown", across="lr"),
        "peeks, lr=2 ‡": report(airfl.load(study)),
    }.items():
        (row,) = marked_rows(text)
        assert name in row
        assert text.count(NOTE) == 1
    assert airfl.table(study, format="latex").count(r"\textdaggerdbl") == 2


def test_rows_without_marks_have_no_note(study):
    assert "marks" not in airfl.table(study, lines=["fair", "old"])
    assert "‡" not in airfl.table(study, format="markdown", lines="fair")
