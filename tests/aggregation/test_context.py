"""What a context tells a stage: who the nodes are, the layers, and the truth only on request."""

import io

import numpy as np
import pytest
import torch

from airfl_lightning.aggregation import (
    CODECS,
    DOWNLINKS,
    SERVERS,
    UPLINKS,
    Codec,
    ExpectedError,
    MultipleAccess,
    Scheme,
    Transfer,
)
from airfl_lightning.core.errors import InputError
from airfl_lightning.core.turns import run_ranks
from airfl_lightning.wireless import DESIGNS, Multipath, Radio, Rician, Surface, UniformForcing

COHORTS = [[0, 1, 2, 3], [3, 7, 0, 1], [7, 2, 9], [1, 0, 2, 3, 7], [9, 3, 7, 0]]


def gradients(round=1, nodes=5):
    return torch.tensor(np.random.default_rng(round).normal(0.2, 1, (nodes, 30)))


class RunningSum(Codec):
    def encode(self, values, context):
        kept, mine = context.node_state, context.ids[context.shard.rows]
        kept["sum"] = kept.get("sum", 0) + values
        kept["ids"] = kept.get("ids", 0) + mine
        context.log("summed_ids", kept["ids"])
        return kept["sum"]


@pytest.mark.parametrize("ranks", [(1, 1), (2, 2), (3, 1), (1, 2)])
def test_node_state_follows_ids_through_a_checkpoint(ranks):
    def launch(rounds, world_size, parts):
        schemes = [Scheme(RunningSum(), "ideal", None, "ideal") for _ in range(world_size)]
        results = []
        for round in rounds:
            ids = COHORTS[round - 1]

            def work(shard, round=round, ids=ids):
                scheme, file = schemes[shard.rank], io.BytesIO()
                if parts and round == rounds[0]:
                    scheme.run_state.load(scheme, parts, shard, torch.device("cpu"))
                result = scheme(gradients(round, len(ids))[shard.rows], round, shard=shard, ids=ids)
                torch.save(scheme.run_state.save(scheme, shard), file)
                return result, torch.load(io.BytesIO(file.getvalue()), weights_only=True)

            answers, saved = zip(*run_ranks(work, len(ids), world_size), strict=True)
            results.append(answers[0])
        return results, list(saved)

    first, parts = launch([1, 2, 3], ranks[0], None)
    results = first + launch([4, 5], ranks[1], parts)[0]
    sums, visits = torch.zeros(10, 30, dtype=torch.float64), np.zeros(10)
    for round, (ids, result) in enumerate(zip(COHORTS, results, strict=True), start=1):
        sums[ids] += gradients(round, len(ids))
        visits[ids] += 1
        torch.testing.assert_close(result.estimates[0], sums[ids].mean(dim=0))
        assert result.per_node["summed_ids"].tolist() == (visits[ids] * ids).tolist()


@pytest.mark.parametrize("ids", [[0, 1], [0, 1, 2, 3, 3], [-1, 1, 2, 3, 4], np.arange(5.0)])
def test_ids_that_name_no_five_nodes_are_refused(ids):
    with pytest.raises(InputError, match="5 different whole numbers"):
        Scheme()(gradients(), 1, ids=ids)


def test_the_layout_is_that_of_the_vector_that_a_stage_gets():
    seen, layout = [], (("weight", (5, 5)), ("bias", (5,)))

    class Reading(Codec):
        def encode(self, values, context):
            seen.append(context.layout)
            return values

    Scheme([Reading(), "randk", Reading()])(gradients(), 1, layout=layout)
    assert seen == [layout, (("values", (3,)),)]
    with pytest.raises(InputError, match="do not add up"):
        Scheme()(gradients(), 1, layout=layout[:1])


def with_uplink(act, subcarriers=1):
    class Mine(MultipleAccess):
        def send(self, values, context):
            context.air.upload(8)
            answer = act(values, context)
            return values.mean(dim=0) if answer is None else answer

    radio = Radio(2, csi_error=0.5, num_subcarriers=subcarriers)
    return Scheme(uplink=Mine(), downlink="ideal", radio=radio)(gradients(), 1)


@pytest.mark.parametrize("subcarriers", [1, 3])
def test_reading_the_oracle_is_logged(subcarriers):
    def peek(values, context):
        assert (context.oracle.channels.uplink == Rician().draw(5, 2, 0, 1).uplink).all()
        assert (context.oracle.channels.uplink != context.link.uplink_estimate).all()
        return context.oracle.truth

    result = with_uplink(peek, subcarriers)
    assert (result.metrics["oracle"], result.metrics["gradient_mse"]) == (1, 0)


def test_a_design_that_reads_the_oracle_is_logged():
    class Peeking(UniformForcing):
        def design(self, problem):
            assert problem.context.oracle.channels.uplink.shape == problem.uplink.shape
            return super().design(problem)

    assert Scheme(design=Peeking())(gradients(), 1).metrics["oracle"] == 1


def test_measuring_through_a_function_is_not_logged():
    def measure(values, context):
        context.log("gain", lambda oracle: abs(oracle.channels.uplink[:, 0]))
        off = values.mean(dim=0) + 2
        return Transfer(off, lambda oracle: ExpectedError.common(5, bias=oracle.distance(off)))

    result = with_uplink(measure)
    assert "oracle" not in result.metrics
    assert result.metrics["mse"] == pytest.approx(4)
    assert (result.per_node["gain"] == abs(Rician().draw(5, 2, 0, 1).uplink[:, 0])).all()


@pytest.mark.parametrize("subcarriers", [1, 3])
def test_the_old_names_of_the_truth_point_to_the_new(subcarriers):
    with pytest.raises(InputError, match=r"context\.oracle\.channels"):
        with_uplink(lambda values, context: context.link.channels, subcarriers)
    with pytest.raises(InputError, match=r"context\.oracle\.truth"):
        with_uplink(lambda values, context: context.truth, subcarriers)


ROLES = {
    "codecs": CODECS,
    "uplink": UPLINKS,
    "server": SERVERS,
    "downlink": DOWNLINKS,
    "design": DESIGNS,
}


@pytest.mark.parametrize(("role", "name"), [(r, name) for r in ROLES for name in ROLES[r]])
def test_an_empty_subclass_gives_its_parents_numbers(role, name):
    def numbers(kind):
        private = getattr(kind, "is_private", False)
        radio = Radio(2, num_subcarriers=1 if private else 2, csi_error=0.1, dropout=0.2)
        downlink = "digital" if getattr(kind, "needs_equal_copies", False) else "analog"
        stages = {"downlink": downlink, role: kind(clip_norm=1) if private else kind()}
        scheme = Scheme(**stages, radio=radio, channel=Rician() if private else Multipath())
        results = [scheme(gradients(round), round) for round in (1, 2)]
        return [(result.estimates.tolist(), result.metrics) for result in results]

    parent = numbers(ROLES[role][name])
    assert numbers(type("Mine", (ROLES[role][name],), {"__module__": "mine"})) == parent
    assert "oracle" not in parent[0][1]


def test_a_surface_is_steered_by_the_rounds_shares():
    radio, model, sizes, seen = Radio(2), Surface(20), np.array([10.0, 1, 1, 10, 1]), []

    class Watching(UniformForcing):
        def design(self, problem):
            seen.append(problem.uplink)
            return super().design(problem)

    Scheme(design=Watching(), radio=radio, channel=model)(gradients(), 1, sizes)
    aware, blind = (model.sound(radio.sounding(5, 0, 1, w))[0] for w in (sizes / 23, None))
    assert (seen[0] == aware.channels.uplink).all()
    assert (seen[0] != blind.channels.uplink).all()
