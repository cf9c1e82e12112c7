"""The audit names every stage that gets something free, and no other."""

import itertools
import math
import re
import runpy
from pathlib import Path

import numpy as np
import pytest
import torch

from airfl_lightning.aggregation import (
    AGGREGATORS,
    CODECS,
    DOWNLINKS,
    SERVERS,
    UPLINKS,
    Aggregate,
    Aggregator,
    Broadcast,
    Codec,
    MultipleAccess,
    Scheme,
    audit,
)
from airfl_lightning.aggregation.auditing.bits import least_bits
from airfl_lightning.core.errors import InputError, SimulationError
from airfl_lightning.wireless import DESIGNS, Radio
from tests.aggregation import leaks

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[2]
QUICK = {"num_nodes": 3, "size": 41, "rounds": 3}
RADIOS = {
    "flat": Radio(2, dropout=0.2, csi_error=0.05),
    "subcarriers": Radio(1, dropout=0.2, num_subcarriers=2),
    "overheads": Radio(2, dropout=0.2, pilots=4, control_bits=12),
}


def found(subject, **sizes):
    return {(f.stage.split()[1], f.kind) for f in audit(subject, **sizes)}


@pytest.mark.parametrize(
    ("name", "kinds"),
    [
        ("SharedTopK", "leak"),
        ("Centre", "leak"),
        ("LateCentre", "leak"),
        ("LateInAttribute", "leak"),
        ("LateOnClass", "leak"),
        ("ServersPositions", "leak"),
        ("UnsentScale", "leak"),
        ("Neighbour", "leak"),
        ("ExchangesTheSum", "leak"),
        ("SharesOneCopy", "leak"),
        ("Presumming", "leak"),
        ("Postfixing", "leak"),
        ("UnreportedPowers", "leak"),
        ("DummyUp", "leak"),
        ("DummyDown", "leak"),
        ("UnsentFeedback", "leak"),
        ("HearsTheAbsent", "leak"),
        ("OtherPayload", "leak"),
        ("Genie", "oracle leak"),  # Its gain is not declared either.
        ("QuietGenie", "oracle"),
        ("GenieDesign", "oracle"),
        ("Undercharged", "bits"),
        ("Unrounded", "bits"),
        ("UnpaidPositions", "bits"),
        ("UnderchargedBroadcast", "bits"),
        ("PaysOnce", "bits"),
    ],
)
def test_a_slip_is_laid_at_its_own_stage_alone(name, kinds):
    sizes = {"rounds": 3} if kinds == "bits" else QUICK
    assert found(getattr(leaks, name), **sizes) == {(name, kind) for kind in kinds.split()}


def test_a_finding_says_who_got_what_and_when():
    (late,), (reader,) = audit(leaks.LateInAttribute, **QUICK), audit(leaks.shared_board, **QUICK)
    assert str(late) == (
        "`codec` LateInAttribute gets information free: what a node encodes in round 3 depends "
        "on other parties' data, which the medium did not bring it."
    )
    assert str(reader).startswith("`server` Reader gets information free: what the server computes")


@pytest.mark.parametrize(
    "links",
    [{}, {"uplink": "ideal", "downlink": "ideal"}, {"uplink": "digital", "downlink": "digital"}],
)
@pytest.mark.parametrize("radio", RADIOS)
def test_a_leak_is_found_among_any_links(links, radio):
    scheme = Scheme(["sign", leaks.LateCentre(), "randk"], **links, radio=RADIOS[radio])
    assert found(scheme, **QUICK) == {("LateCentre", "leak")}


def test_over_a_free_downlink_nodes_may_know_what_the_server_does():
    assert audit(Scheme(leaks.ServersPositions(), downlink="ideal"), **QUICK) == []


def test_the_subject_and_its_class_are_left_as_they_were():
    codec = leaks.LateInAttribute()
    audit(Scheme([codec, leaks.LateOnClass()]), **QUICK)
    assert (codec.norms, leaks.LateOnClass.scale) == ([1, 1], 1)


def made(kind):
    return kind(clip_norm=1.0) if "Private" in kind.__name__ else kind()


def built_in_schemes(radio):
    """Every preset and design, every pair of links, and every codec and server with each link."""
    choices = [
        {"design": d(), "downlink": k} for d in DESIGNS.values() for k in ("relay", "analog")
    ]
    links = itertools.product(UPLINKS.values(), DOWNLINKS)
    choices += [{"uplink": made(up), "downlink": down} for up, down in links]
    for role, names in (("codecs", CODECS), ("server", SERVERS)):
        choices += [{role: name, "downlink": down} for name in names for down in DOWNLINKS]
        ups = itertools.product(names, UPLINKS.values())
        choices += [{role: name, "uplink": made(up), "downlink": "digital"} for name, up in ups]
    candidates = [(Scheme, choice | {"pack": i % 2 == 1}) for i, choice in enumerate(choices)]
    candidates += [(lambda kind=kind: made(kind), {}) for kind in AGGREGATORS.values()]
    for make, choice in candidates:
        try:
            scheme = make(**choice).configure(radio=radio)
            scheme(torch.eye(3, 41), round=1)
        except InputError:  # No valid combination.
            continue
        yield scheme


@pytest.mark.parametrize("radio", RADIOS)
def test_no_built_in_combination_is_accused(radio):
    schemes = list(built_in_schemes(RADIOS[radio]))
    assert len(schemes) > 100
    assert {
        str(finding) for scheme in schemes for finding in audit(scheme, **QUICK | {"rounds": 2})
    } == set()


class PowerIteration(Codec):
    """Low rank with an extra exchange, and a basis that all nodes take from the broadcast."""

    decoded_by_nodes = True

    def encode(self, values, context):
        (_, (rows, columns)), _ = context.layout
        matrices = values[:, : rows * columns].reshape(-1, rows, columns)
        right = context.state.get("right", values.new_ones(columns))
        left = context.exchange(matrices @ right)
        context.state["left"] = left[0] / left[0].norm().clamp(min=1e-30)
        return context.state["left"] @ matrices

    def decode(self, values, context):
        context.state["right"] = values[0]
        matrix = torch.outer(context.state["left"], values[0]).flatten()
        return torch.nn.functional.pad(matrix, (0, context.size - len(matrix))).repeat(
            len(values), 1
        )


class Groups(MultipleAccess):
    def send(self, values, context):
        sums = []
        for group in range(2):
            sends = context.link.available & (np.arange(len(values)) % 2 == group)
            sums.append(context.air.up(0.1 * values.sign() * values.new_tensor(sends[:, None])))
        return torch.stack(sums)[:, 0].real.median(dim=0).values


class StatedSigns(MultipleAccess):
    def send(self, values, context):
        context.air.upload(values.shape[1])
        return values.new_tensor(context.weights * context.link.available) @ values.sign()


class StatedVote(MultipleAccess):
    def send(self, values, context):
        context.air.upload(values.shape[1])
        return values.new_tensor(context.link.available) @ values.sign()


class StatedDifferences(Broadcast):
    def send(self, vector, context):
        context.air.broadcast(len(vector) + 32)
        news = vector - context.state.get("sent", 0)
        context.state["sent"] = context.state.get("sent", 0) + news.sign() * news.abs().mean()
        return context.state["sent"]


class PositionsAndValues(Broadcast):
    def send(self, vector, context):
        air, kept = context.air, vector.abs().topk(len(vector) // 2).indices.sort().values
        positions = air.broadcast(math.log2(math.comb(len(vector), len(kept))), kept)
        entries = air.broadcast(64 * len(kept), vector[kept])
        return torch.zeros_like(vector).index_copy_(0, positions, entries)


class DeclaredScale(Codec):
    def encode(self, values, context):
        context.state["scale"] = float(context.air.report(values.abs().mean(dim=1)).mean())
        return values / context.air.announce(context.state["scale"])

    def decode(self, values, context):
        return values * context.state["scale"]


class DeclaredFree(leaks.DummyDown):
    uses = ()


@pytest.mark.parametrize(
    "subject",
    [
        leaks.Inversion,
        Groups,
        StatedSigns,
        StatedVote,
        StatedDifferences,
        PositionsAndValues,
        DeclaredScale,
        DeclaredFree,
    ],
)
def test_an_honest_stage_is_not_accused(subject):
    assert audit(subject, num_nodes=3, rounds=3) == []


def test_a_shared_basis_needs_a_downlink_on_which_all_hear_the_same():
    assert audit(Scheme(PowerIteration(), downlink="digital"), **QUICK) == []
    assert found(Scheme(PowerIteration(), downlink="analog"), **QUICK) == {
        ("PowerIteration", "leak")
    }


def first_example(page, count=1):
    names, text = {"__name__": "mine"}, (ROOT / "docs" / page).read_text(encoding="utf-8")
    for example in re.findall(r"```python\n(.*?)```", text, flags=re.S)[:count]:
        exec(example, names)
    return names


def test_the_manuals_examples_are_honest():
    subjects = [
        first_example("first-scheme.md")["Threshold"],
        *map(first_example("stages.md", 2).get, ("CommonClip", "Inversion")),
    ]
    files = {"my_design": "BestHalf", "my_scheme": "Thresholded"}
    files["largest_gradients"] = "LargestGradients"
    subjects += [runpy.run_path(f"{ROOT}/examples/{file}.py")[name] for file, name in files.items()]
    assert [audit(subject, **QUICK) for subject in subjects] == [[]] * len(subjects)


def test_the_audits_page_prints_what_it_says(capsys):
    first_example("audit.md")
    assert capsys.readouterr().out in (ROOT / "docs/audit.md").read_text(encoding="utf-8")


class Plain(Aggregator):
    def aggregate(self, gradients):
        return Aggregate(gradients.values)


class RealSizes(Codec):
    def encode(self, values, context):
        return values.reshape(-1, 785, 10).flatten(1)


class Unseeded(Codec):
    def encode(self, values, context):
        return values + np.random.default_rng().normal()


class StatedPositions(leaks.SharedTopK):
    def encode(self, values, context):
        context.air.upload(1)
        context.air.broadcast(1)
        return super().encode(values, context)


@pytest.mark.parametrize(
    ("subject", "cause"),
    [
        (Plain, "no medium"),
        (RealSizes, "RuntimeError"),
        (Unseeded, "does not repeat"),
        (StatedPositions, "no payload"),
    ],
)
def test_what_cannot_be_judged_is_neither_passed_nor_accused(subject, cause):
    (finding,) = audit(subject, **QUICK)
    assert finding.kind == "unaudited"
    assert f"{subject.__name__} could not be audited" in str(finding)
    assert cause in finding.detail


def test_least_bits_count_the_arrangements():
    row = (0.0, 0.0, 0.0, 1.5, 1.5, -2.0)
    assert least_bits(row) == pytest.approx(math.log2(len(set(itertools.permutations(row)))))


def test_a_payload_needs_a_row_for_each_node():
    class Summed(MultipleAccess):
        def send(self, values, context):
            return context.air.upload(1, values.sum(dim=0))

    with pytest.raises(SimulationError, match=r"Summed gives air\.upload a payload"):
        Scheme(uplink=Summed(), downlink="ideal")(torch.eye(2, 3), round=1)


@pytest.mark.parametrize(("nodes", "unpaid"), [(5, 3), (12, 7)])
def test_any_one_node_that_rides_free_is_found(nodes, unpaid):
    class OneRidesFree(MultipleAccess):
        per_band = False

        def send(self, values, context):
            context.air.upload(32 * values.shape[1] * (context.ids != unpaid))
            return values.new_tensor(context.weights * context.link.available) @ values

    subject = Scheme(uplink=OneRidesFree(), downlink="ideal")
    (finding,) = audit(subject, num_nodes=nodes, rounds=2)
    assert finding.kind == "bits"
    assert f"for node {unpaid}," in finding.detail
