"""Runs with a sampler, against plain loops over the nodes."""

import copy
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from pytorch_lightning import Callback
from torch import nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from airfl_lightning.aggregation import Broadcast, Codec, Sampler, Server
from airfl_lightning.core.errors import InputError, SimulationError
from airfl_lightning.data import DirichletPartition, FederatedData
from airfl_lightning.run import load_replica, train, validate
from airfl_lightning.wireless import Multipath, Radio, Rician, Surface, UniformForcing
from airfl_lightning.wireless.link import draw_conditions

pytestmark = pytest.mark.slow
NODES, LR = 10, 0.1
UNEQUAL = {"data.partition": "dirichlet", "trainer.precision": "64-true"}
EXACT = {"aggregator": "ErrorFree", **UNEQUAL}
#: A node takes (id + 1) / 10 seconds for its batch of one sample.
TIMED = {
    "data.batch_size": 1,
    "compute.cycles_per_sample": 1e6,
    "compute.hertz": [1e7 / (node + 1) for node in range(NODES)],
}


class Witness(Callback):
    """Keeps the first network, each cohort, and each node's batches as its id gives them."""

    def on_train_start(self, trainer, model):
        self.first, self.cohorts = model.replicas.extract(0), []
        self.shards = copy.copy(trainer.datamodule.local_shards)

    def on_train_epoch_end(self, trainer, model):
        self.cohorts.append(model.cohort.ids.tolist())

    def state_dict(self):
        return {"nothing": 0}

    def load_state_dict(self, state):
        pass

    def batch(self, node, round, step=0):
        (batch,) = self.shards.select([node], range(1)).batches(round, step)
        return batch.inputs[0], batch.targets[0]

    def gradient(self, weights, node, round, step=0):
        network = copy.deepcopy(self.first).train().requires_grad_()
        vector_to_parameters(weights.clone(), network.parameters())
        inputs, targets = self.batch(node, round, step)
        loss = nn.functional.cross_entropy(network(inputs), targets)
        return parameters_to_vector(torch.autograd.grad(loss, list(network.parameters())))

    @property
    def shares(self):
        return self.shards.sizes / self.shards.sizes.sum()


@pytest.fixture
def run(tiny_npz, tmp_path):
    base = {"data.dataset": tiny_npz, "data.num_nodes": NODES, "rounds": 6, "model.lr": LR}
    base |= {"sampler": "uniform", "sampler.size": 3}

    def call(*layers, name="run", **more):
        return train(base, *layers, out=tmp_path / name, quiet=True, **more)

    return call


def witnessed(run, *layers, **more):
    result = run(*layers, {"trainer.callbacks": [Witness()]}, **more)
    (witness,) = result.callbacks
    return result, witness, vector(witness.first)


def vector(network):
    return parameters_to_vector(network.parameters()).detach()


def assert_server_has(result, weights):
    torch.testing.assert_close(vector(load_replica(result.folder, "server")), weights)


@pytest.mark.parametrize(
    "more", [{"sampler.unbiased": True}, {"sampler.size": NODES}, {"compute.deadline_s": 1.3}]
)
def test_sampled_scaffold_is_the_papers(run, more):
    local = {"local": "scaffold", "model.local_steps": 2, "sampler.unbiased": False}
    result, witness, weights = witnessed(run, EXACT, TIMED, local, more)
    mean, controls = 0, [0] * NODES
    for round, ids in enumerate(witness.cohorts, 1):
        ids = [k for k in ids if (k + 1) / 5 < more.get("compute.deadline_s", 9)]
        shares = witness.shares[ids]
        shares = shares * NODES / 3 if "sampler.unbiased" in more else shares / shares.sum()
        start, old = weights, mean
        for node, share in zip(ids, shares, strict=True):
            own = start
            for step in range(2):
                own = own - LR * (witness.gradient(own, node, round, step) - controls[node] + old)
            change = (start - own) / (2 * LR) - old
            controls[node] = controls[node] + change
            weights, mean = weights + share * (own - start), mean + witness.shares[node] * change
    assert_server_has(result, weights)
    assert result.metrics.shared_mse.max() < 1e-25


@pytest.mark.parametrize("unbiased", [False, True])
def test_error_free_cohorts_are_federated_averaging(run, unbiased):
    local = {"model.local_steps": 3, "data.batch_size": 4, "sampler.unbiased": unbiased}
    result, witness, weights = witnessed(run, EXACT, local)
    assert len(set(witness.shares)) > 3
    assert len({*map(tuple, witness.cohorts)}) > 3
    for round, ids in enumerate(witness.cohorts, 1):
        shares = witness.shares[ids]
        shares = shares * NODES / 3 if unbiased else shares / shares.sum()
        change = 0
        for node, share in zip(ids, shares, strict=True):
            own = weights
            for step in range(3):
                own = own - LR * witness.gradient(own, node, round, step)
            change += share * (own - weights)
        weights = weights + change
    assert_server_has(result, weights)
    server = load_replica(result.folder)
    right = server(witness.shards.test_inputs).argmax(dim=1) == witness.shards.test_targets
    last = result.metrics.iloc[-1]
    assert last.accuracy == last.server_accuracy == pytest.approx(right.double().mean())
    with pytest.raises(InputError, match="nodes keep no models"):
        load_replica(result.folder, 0)


class Echo(Codec):
    """A node sends the gradient that it had when it last took part."""

    def encode(self, values, context):
        earlier = context.node_state.get("last", 0 * values)
        context.node_state["last"] = values
        return earlier


class Smooth(Server):
    def update(self, estimate, context):
        context.state["mean"] = context.state.get("mean", 0) / 2 + estimate
        return context.state["mean"]


def test_node_state_follows_ids_through_cohorts_of_any_size(run):
    stages = {"codec": Echo, "server": Smooth, "sampler": "independent", "sampler.size": 2}
    result, witness, weights = witnessed(run, EXACT, stages, rounds=16)
    assert {0, 1, 3} <= set(map(len, witness.cohorts))
    last, mean = {}, 0
    for round, ids in enumerate(witness.cohorts, 1):
        if ids:
            mean = mean / 2 + sum(5 * witness.shares[k] * last.get(k, 0) for k in ids)
            last |= {node: witness.gradient(weights, node, round) for node in ids}
            weights = weights - LR * mean
    assert_server_has(result, weights)


def normalised(input_shape, num_outputs):
    return nn.Sequential(nn.Flatten(), nn.BatchNorm1d(64), nn.Linear(64, num_outputs))


def test_buffers_follow_ids_and_the_server_tests_with_fresh_ones(run):
    class Buffers(Witness):
        def on_train_batch_end(self, trainer, model, *_):
            rows = model.replicas.statistics["1.running_var"].clone()
            self.seen = dict(zip(model.cohort.ids.tolist(), rows, strict=True))

    result = run({"aggregator": "ErrorFree", "model.network": normalised}, callbacks=[Buffers()])
    (witness,), own, server = result.callbacks, {}, 1
    for round, ids in enumerate(witness.cohorts, 1):
        found = {node: witness.batch(node, round)[0].flatten(1).var(dim=0) for node in ids}
        own |= {node: 0.9 * own.get(node, 1) + 0.1 * found[node] for node in ids}
        shares = witness.shares / witness.shares[ids].sum()
        server = 0.9 * server + 0.1 * sum(shares[node] * found[node] for node in ids)
    torch.testing.assert_close(witness.seen, {node: own[node] for node in ids})
    torch.testing.assert_close(
        load_replica(result.folder, network=normalised)[1].running_var, server
    )


def test_all_schemes_share_the_cohorts_and_pay_for_the_model(run):
    schemes = {
        "free": {"aggregator": "ErrorFree"},
        "air": {"radio.node_noise_dbw": -60},
        "digital": {"aggregator": "Digital"},
        "memory": {"aggregator": "ErrorMemory"},
        "sparse": {"codec": "randk", "downlink": "analog", "design": "CarryOver"},
    }
    runs = {name: witnessed(run, one, name=name, rounds=3) for name, one in schemes.items()}
    assert len({str(witness.cohorts) for _, witness, _ in runs.values()}) == 1
    assert "analog downlink takes the relay's place" in runs["air"][0].summary["notices"][0]
    assert "relay" not in str(runs["sparse"][0].summary["notices"])
    size = len(runs["air"][2])
    air, sparse = (runs[name][0].metrics[1:] for name in ("air", "sparse"))
    assert (air.downlink_channel_uses == size).all()
    assert (air.channel_uses == 2 * size).all()
    assert (sparse.downlink_channel_uses == size).all()
    assert (sparse.uplink_channel_uses < size / 2).all()
    assert air.model_mse[1] == 0
    assert (air.model_mse[1:] > 0).all()
    assert (runs["digital"][0].metrics.downlink_channel_uses[1:] > 0).all()


def test_nodes_compute_at_the_model_that_they_heard(run):
    class Heard(Witness):
        def on_train_batch_start(self, trainer, model, *_):
            self.heard = [vector(model.replicas.extract(row)) for row in range(3)]

    noisy = {"uplink": "ideal", "downlink": "analog", **UNEQUAL}
    before = vector(load_replica(run(noisy, rounds=2).folder))
    result = run(noisy, rounds=3, resume=True, callbacks=[Heard()], name="longer")
    (witness,) = result.callbacks
    errors = (torch.stack(witness.heard) - before).square().mean()
    assert result.metrics.model_mse[3] == pytest.approx(errors)
    assert errors > 1e-6
    pairs = zip(witness.cohorts[-1], witness.heard, strict=True)
    step = sum(witness.shares[k] * NODES / 3 * witness.gradient(own, k, 3) for k, own in pairs)
    assert_server_has(result, before - LR * step)


@pytest.mark.parametrize(
    ("channel", "bands"),
    [(Rician, 1), (Rician, 4), (Multipath, 8), (partial(Surface, phases="random"), 1)],
)
def test_a_cohort_has_the_channels_and_the_noise_of_all_nodes(channel, bands):
    powers, ids = list(range(NODES)), np.array([2, 7, 8])
    radio = Radio(node_power_dbw=powers, uplink_snr_db=0, downlink_snr_db=5, num_subcarriers=bands)
    some, everyone = (draw_conditions(radio, channel(), NODES, 3, 2, ids=i) for i in (ids, None))
    mine, theirs = some.link.budget, everyone.link.budget
    assert mine.server_noise == pytest.approx(theirs.server_noise)
    np.testing.assert_allclose(mine.node_noise, theirs.node_noise[ids])
    np.testing.assert_allclose(mine.node_power, theirs.node_power[ids])
    for own, whole in zip(some.oracle.bands, everyone.oracle.bands, strict=True):
        np.testing.assert_allclose(own.uplink_path_gain, whole.uplink_path_gain[ids])
        if not channel().is_steered:  # A surface is set for the cohort.
            np.testing.assert_allclose(own.uplink, whole.uplink[ids])
            np.testing.assert_allclose(own.downlink, whole.downlink[ids])


@pytest.mark.parametrize("relative", [False, True])
def test_the_channel_sampler_takes_the_strongest(run, relative):
    _, witness, _ = witnessed(run, {"sampler": "channel", "sampler.relative": relative}, rounds=3)
    for round, ids in enumerate(witness.cohorts, 1):
        channels = Rician().draw(NODES, 4, 0, round)
        gains = (abs(channels.uplink) ** 2).sum(axis=1) / channels.uplink_path_gain**relative
        assert ids == sorted(np.argsort(gains)[-3:])


def test_a_deadline_drops_stragglers(run):
    timed = {**TIMED, "compute.deadline_s": 0.45, "sampler.unbiased": False}
    result, witness, weights = witnessed(run, EXACT, timed, rounds=14)
    assert (result.metrics.senders == 0).any()
    for round, ids in enumerate(witness.cohorts, 1):
        quick, row = [node for node in ids if node < 4], result.metrics.iloc[round]
        shares = witness.shares / (witness.shares[quick].sum() or 1)
        weights = weights - LR * sum(shares[k] * witness.gradient(weights, k, round) for k in quick)
        hertz = 1e7 / (np.array(ids) + 1)
        busy = np.minimum(1e6 / hertz, 0.45)
        assert (row.senders, row.stragglers) == (len(quick), 3 - len(quick))
        assert row.seconds == pytest.approx(busy.max())
        assert row.joules == pytest.approx(1e-28 * busy @ hertz**3, rel=1e-9, abs=0)
    assert_server_has(result, weights)
    assert row.total_seconds == pytest.approx(result.metrics.seconds.sum())


def test_a_dropped_node_keeps_the_state_that_it_came_with(run):
    class Counts(Callback):
        def on_train_batch_start(self, trainer, model, *_):
            self.seen = model.replicas.statistics["1.num_batches_tracked"].tolist()

    timed = {**TIMED, "data.batch_size": 2, "compute.deadline_s": 0.9, "sampler": "all"}
    options = {"aggregator": "ErrorFree", "model.network": normalised, **timed}
    assert run(options, rounds=3, callbacks=[Counts()]).callbacks[0].seen == [2] * 4 + [0] * 6


def test_a_designs_numbers_follow_ids(run):
    class Turns(UniformForcing):
        def design(self, problem):
            context = problem.context
            context.remember("turns", context.recall("turns") + 1)
            context.log("turns", context.recall("turns") @ 10.0**context.ids)
            return super().design(problem)

    result, witness, _ = witnessed(run, {"design": Turns})
    turns = np.zeros(NODES)
    for round, ids in enumerate(witness.cohorts, 1):
        turns[ids] += 1
        assert result.metrics.turns[round] == turns[ids] @ 10.0 ** np.array(ids)


def test_late_updates_arrive_with_a_weight_for_their_staleness(run):
    timed = {**TIMED, "compute.deadline_s": 0.3, "compute.staleness": 0.5, "sampler": "all"}
    result, witness, weights = witnessed(run, EXACT, timed, rounds=9)
    late, held = np.arange(NODES) // 3, {}
    for round in range(1, 10):
        free = [node for node in range(NODES) if (round - 1) % (late[node] + 1) == 0]
        assert witness.cohorts[round - 1] == free
        held |= {node: witness.gradient(weights, node, round) for node in free}
        done = [node for node in range(NODES) if round % (late[node] + 1) == 0]
        step = sum(witness.shares[k] * (1 + late[k]) ** -0.5 * held[k] for k in done)
        weights = weights - LR * step
        assert result.metrics.staleness[round] == pytest.approx(late[done].mean())
    assert_server_has(result, weights)


def test_computing_adds_to_the_airtime_without_a_sampler(run):
    radio = {"sampler": None, "radio.bandwidth_hz": 1e3, "rounds": 2}
    timed = run(radio, TIMED).metrics.iloc[-1]
    assert timed.seconds == pytest.approx(1 + timed.channel_uses / 1e3)
    joules = sum(1e-28 * 1e6 * hertz**2 for hertz in TIMED["compute.hertz"])
    assert timed.compute_joules == pytest.approx(joules, rel=1e-9, abs=0)
    assert timed.total_seconds == pytest.approx(2 * timed.seconds)


class Fairest(Sampler):
    def choose(self, population):
        turns = population.state.setdefault("turns", np.zeros(len(population)))
        ids = np.argsort(turns + population.rng.random(len(population)) * 2)[: self.size]
        turns[ids] += 1
        return ids


def stateful(**more):
    return {
        **{"codec": "topk", "design": "CarryOver", "downlink": "analog", "model.momentum": 0.5},
        **{"radio.bandwidth_hz": 1e4, "channel.correlation": 0.5, "data.node_holdout": 0.3},
        **{**TIMED, "data.batch_size": 2, "compute.deadline_s": 0.7, "compute.staleness": 1.0},
        **{"model.network": f"{__file__}:normalised", "sampler": f"{__file__}:Fairest"},
        **more,
    }


def test_it_resumes_exactly_and_keeps_a_budget(run):
    whole = run(stateful(), rounds=8, name="whole")
    assert whole.metrics.staleness.max() > 0
    limit = {"until.seconds": whole.metrics.total_seconds[4] + 1e-3}
    capped = run(stateful(), limit, rounds=8)
    pd.testing.assert_frame_equal(capped.metrics, whole.metrics[:5][capped.metrics.columns])
    resumed = run(stateful(), {"until.seconds": None}, rounds=8, resume=True)
    pd.testing.assert_frame_equal(resumed.metrics, whole.metrics, check_exact=True)
    for change in ({"sampler.size": 4}, {"compute.staleness": 0.5}):
        with pytest.raises(InputError, match="cannot continue"):
            run(stateful(), change, rounds=9, resume=True)


def test_ranks_give_the_same_even_if_a_round_has_fewer_nodes(run):
    options = stateful(**{"trainer.precision": "64-true", "trainer.accelerator": "cpu"})
    options["compute.deadline_s"] = 0.25
    whole = run(options, rounds=14, name="whole")
    assert {1, 2} <= {*whole.metrics.senders[3:13]} & {*whole.metrics.cohort[3:13]}
    run(options, rounds=2)
    run(options, {"trainer.devices": 2}, rounds=12, resume=True)
    resumed = run(options, {"trainer.devices": 1}, rounds=14, resume=True)
    columns = [name for name in whole.metrics if not name.endswith("gap_db")]
    pd.testing.assert_frame_equal(resumed.metrics[columns], whole.metrics[columns], rtol=1e-5)


class ByRow(UniformForcing):
    def design(self, problem):
        problem.context.state["debt"] = problem.weights.copy()
        return super().design(problem)


class InState(Codec):
    def encode(self, values, context):
        context.state["error"] = values.clone()
        return values


class InAttribute(Codec):
    def encode(self, values, context):
        self.memory = values.clone()
        return values


class Counting(Sampler):
    def choose(self, population):
        self.calls = population.round
        return [0]


class OnClass(Sampler):
    calls = 0

    def choose(self, population):
        OnClass.calls += 1
        return [OnClass.calls % NODES]


class Fading(Broadcast):
    uses, calls = (), 0

    def send(self, vector, context):
        Fading.calls += 1
        return vector / Fading.calls


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sampler": OnClass}, "the sampler keeps on a class"),
        ({"downlink": Fading}, "the scheme keeps on a class"),
        ({"design": ByRow}, "keeps state.'debt'. with a row for each"),
        ({"codec": InState}, "keeps state.'error'. with a row for each"),
        ({"codec": InAttribute}, "attribute 'memory', which cannot follow"),
        ({"sampler": Counting}, "changes its attribute 'calls'"),
    ],
)
def test_state_that_cannot_follow_ids_is_refused(run, options, message):
    with pytest.raises((InputError, SimulationError), match=message):
        run(options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sampler.size": 11}, "11 is more than"),
        ({"aggregator": "Tracking"}, "needs nodes that take part in every round"),
        ({"aggregator": "OneBit"}, "carries signs"),
        ({"downlink": "relay"}, "relay forwards a gradient"),
        ({"resync_every": 2}, "would have no effect"),
        ({"sampler": "channel", "aggregator": "ErrorFree"}, "ErrorFree has none"),
        ({"sampler": "channel", "radio.pilots": 4}, "would go unpaid"),
        ({"sampler": "channel", "channel": "Surface"}, "set for the cohort only"),
        (TIMED, "needs --radio.bandwidth_hz"),
        ({"compute.spread": 1}, "need --compute.cycles_per_sample"),
        ({**EXACT, **TIMED, "compute.deadline_s": 0.01}, "drops every node"),
        ({**EXACT, **TIMED, "compute.deadline_s": 1, "sampler": None}, "needs a --sampler"),
    ],
)
def test_what_cannot_be_right_is_refused_before_the_run(tiny_npz, options, message):
    base = {"data.dataset": tiny_npz, "data.num_nodes": NODES}
    with pytest.raises(InputError, match=message):
        validate(base | {"sampler": "uniform", "sampler.size": 3}, options)


def test_the_memory_check_counts_the_state_of_nodes_yet_to_come(run, monkeypatch):
    counted = []
    monkeypatch.setattr(
        "airfl_lightning.run.memory.RunSize.check", lambda *given: counted.append(given[3:])
    )
    run({"codec": "topk", "downlink": "analog"}, rounds=4)
    assert max(counted) == (NODES * 64 * 3 * 4,)


@pytest.mark.parametrize("sampler", [None, "uniform"])
def test_each_node_is_tested_on_its_own_held_out_samples(run, tiny_npz, sampler):
    unequal = {"data.partition": "dirichlet", "data.partition.alpha": 0.2, "data.num_nodes": 20}
    result = run(unequal, {"data.node_holdout": 0.4, "sampler": sampler}, rounds=3)
    data = FederatedData(
        tiny_npz, num_nodes=20, partition=DirichletPartition(0.2), node_holdout=0.4
    )
    shards = data.shards(range(20))
    held, found = shards.held_out, []
    assert len(torch.cat([shards.inputs, held.inputs]).unique(dim=0)) == 103
    assert len(shards.inputs) + len(held.inputs) == 103
    inputs, targets = (part.split(held.sizes.tolist()) for part in (held.inputs, held.targets))
    for node in np.flatnonzero(held.sizes):
        network = load_replica(result.folder, "server" if sampler else node)
        found.append((network(inputs[node]).argmax(dim=1) == targets[node]).double().mean())
    assert 10 < len(found) < 20
    last = result.metrics.iloc[-1]
    assert last.held_out_accuracy == pytest.approx(np.mean(found))
    assert last.held_out_accuracy_worst_tenth == pytest.approx(np.mean(sorted(found)[:2]))
    assert last.held_out_accuracy_std == pytest.approx(np.std(found))
    assert np.std(found) > 0


def test_the_servers_accuracy_is_logged_wherever_it_has_a_model(run):
    everyone = {"sampler": None, "rounds": 3}
    free = run(everyone, {"aggregator": "ErrorFree"}, name="free")
    assert free.metrics.server_loss.equals(free.metrics.loss)
    # After one round on an ideal uplink, the downlink's noise has reached the nodes alone.
    noisy = run(everyone, {"uplink": "ideal", "downlink": "analog", "rounds": 1}, name="noisy")
    assert noisy.metrics.server_loss[1] == pytest.approx(free.metrics.loss[1])
    assert noisy.metrics.server_loss[1] != pytest.approx(noisy.metrics.loss[1])
    once = run(everyone, {"aggregator": "ErrorFree", "rounds": 1}, name="once")
    assert_server_has(noisy, vector(load_replica(once.folder, 4)))
    relayed = run(everyone, name="relayed")
    assert "server_accuracy" not in relayed.metrics
    with pytest.raises(InputError, match="server kept no model"):
        load_replica(relayed.folder, "server")
