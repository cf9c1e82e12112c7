"""The shipped benchmark, and the study that is a part of it."""

from pathlib import Path

import pytest
import yaml

import airfl_lightning as airfl
from airfl_lightning.aggregation import AGGREGATORS, CODECS
from airfl_lightning.options import resolve
from airfl_lightning.studies.study import Study
from airfl_lightning.wireless import DESIGNS

ROOT = Path(__file__).parents[2]
BENCHMARK = ROOT / "configs/studies/benchmark.yaml"


def candidates(name):
    """The complete options of each scheme's candidates, whichever rounds they are tested in."""
    study = Study.from_file(BENCHMARK.with_stem(name))
    return [
        [resolve(*one.layers, {"test_every": 1}) for one in study.candidates(point)]
        for point in study.points()
    ]


def test_every_built_in_scheme_takes_part():
    variants = Study.from_file(BENCHMARK).variants.values()
    chosen = {
        options.get(part) for options in variants for part in ("aggregator", "design", "codec")
    }
    defaults = {"AirComp", "UniformForcing"}
    within_others = {"MatchedSum", "amp", "ballot", "level", "lowrank", "powersgd"}
    # Robust has its own study, with attackers.
    assert {*AGGREGATORS, *DESIGNS, *CODECS} - chosen == defaults | within_others | {"Robust"}


@pytest.mark.slow
def test_the_headline_gives_the_benchmarks_own_figures():
    whole = candidates("benchmark")
    for scheme in candidates("headline"):
        assert scheme in whole


@pytest.mark.slow
@pytest.mark.usefixtures("in_process")
def test_the_votes_tune_their_own_options(tiny_npz, tmp_path):
    variants = yaml.safe_load(BENCHMARK.read_text())["variants"]
    votes = {name: variants[name] for name in ("OneBit", "EnergyVote")}
    for variant in votes.values():
        del variant["skip"]
        variant["tune"]["model.lr"] = [0.003]
    options = {"tuning": {"seeds": 1}, "seeds": 1, "dataset": tiny_npz, "rounds": 1}
    result = airfl.sweep(out=tmp_path, variants=votes, quiet=True, **options)
    assert not result.failed
    assert {"aggregator.threshold", "aggregator.full_vote_at"} <= set(result.results)


@pytest.mark.slow
@pytest.mark.usefixtures("in_process")
def test_one_line_adds_a_scheme_to_every_setting(tiny_npz, tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    study = yaml.safe_load(BENCHMARK.read_text().replace("# Mine:", "Mine:"))
    result = airfl.sweep(
        study,
        tmp_path,
        variants={name: study["variants"][name] for name in ("Mine", "Tracking")},
        tune={},
        tuning={},
        seeds=1,
        dataset=tiny_npz,
        rounds=1,
        quiet=True,
    )
    mine = result.results.query("variant == 'Mine'")
    assert list(mine["setting"]) == list(study["settings"])
    assert (mine["senders"] < 20).all()
    # The baseline cannot run under a sampler.
    assert airfl.table(result)["accuracy_pairs"].sum() == len(study["settings"]) - 1
