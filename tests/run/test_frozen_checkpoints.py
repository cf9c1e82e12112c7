"""Checkpoints leave the frozen base out, and lose nothing by it."""

import numpy as np
import pytest
import torch
from pytorch_lightning import Callback
from torch import nn

from airfl_lightning.core.errors import InputError
from airfl_lightning.run import frozen, load_replica, train

pytestmark = pytest.mark.slow
WIDTH = 512
BASE_BYTES = 4 * 64 * WIDTH


def seeded():
    body = nn.Linear(64, WIDTH).requires_grad_(False)
    return nn.Sequential(nn.Flatten(), body, nn.ReLU(), nn.AvgPool1d(16), nn.Linear(32, 3))


def unseeded():
    network = seeded()
    network[1].bias.copy_(torch.from_numpy(np.random.default_rng().normal(size=WIDTH)))
    return network


def lazy():
    network = seeded()
    network[1] = nn.LazyLinear(WIDTH)
    network[1].weight.requires_grad = network[1].bias.requires_grad = False
    return network


def pretrained(file: str):
    network = seeded()
    network[1].load_state_dict(torch.load(file))
    return network


class Watch(Callback):
    """Notes node 1's model, after a change to a frozen tensor in round 2 if that is asked for."""

    def __init__(self, meddles=False):
        self.meddles = meddles

    def state_dict(self):
        return {"saves": "none of its notes"}

    def on_train_batch_end(self, trainer, model, *_):
        if self.meddles and trainer.global_step == 2:
            model.replicas.frozen["1.bias"].data.add_(1)
        self.last = model.replica(1).state_dict()


@pytest.fixture
def run(tiny_npz, tmp_path):
    def run(network, out="run", **options):
        options = {"rounds": 2, "num_nodes": 2, "aggregator": "ErrorFree"} | options
        return train(dataset=tiny_npz, network=network, out=tmp_path / out, quiet=True, **options)

    return run


def assert_same(network, state):
    torch.testing.assert_close(dict(network.state_dict()), dict(state), rtol=0, atol=0)


def sizes(folder):
    return {file.name: file.stat().st_size for file in (folder / "checkpoints").iterdir()}


@pytest.mark.parametrize(
    "options",
    [{}, {"precision": "64-true"}, {"sampler": "all"}, {"until__channel_uses": 1e9}],
    ids=str,
)
def test_a_base_that_the_seed_rebuilds_is_not_saved_and_resumes(run, options):
    whole = run(seeded, "whole", rounds=4, **options)
    run(seeded, **options)
    resumed = run(seeded, rounds=4, resume=True, **options)
    assert sum(sizes(resumed.folder).values()) < BASE_BYTES / 4
    assert resumed.metrics.equals(whole.metrics)
    models = [load_replica(result.folder, network=seeded) for result in (whole, resumed)]
    assert_same(models[0], models[1].state_dict())


@pytest.mark.parametrize("network", [seeded, unseeded, lazy, seeded()], ids=range(4))
def test_loading_gives_the_base_that_the_run_began_with(run, network):
    first = run(network, callbacks=[Watch()]).callbacks[0].last
    result = run(network, callbacks=[Watch()], rounds=3, resume=True)
    last = result.callbacks[0].last
    assert torch.equal(last["1.bias"], first["1.bias"])
    assert_same(load_replica(result.folder, 1, network), last)
    assert sizes(result.folder)["round-000003.ckpt"] < BASE_BYTES / 4


def test_a_module_is_written_once_since_nothing_could_rebuild_it(run):
    network = seeded()
    result = run(network, callbacks=[Watch()], checkpoint_every=1)
    assert BASE_BYTES < sum(sizes(result.folder).values()) < 1.5 * BASE_BYTES
    assert_same(load_replica(result.folder, 1, seeded()), result.callbacks[0].last)

    file = result.folder / "checkpoints/frozen.pt"
    file.write_bytes(file.read_bytes()[:-99])
    with pytest.raises(InputError, match=r"frozen\.pt is damaged"):
        load_replica(result.folder, 1, network)
    file.unlink()
    assert_same(load_replica(result.folder, 1, network), result.callbacks[0].last)
    with pytest.raises(InputError, match="another base"):
        load_replica(result.folder, 1, seeded())


def test_another_base_is_refused(run, tmp_path):
    weights, file = seeded()[1].state_dict(), tmp_path / "body.pt"
    torch.save(weights, file)
    folder = run(pretrained, network__file=str(file)).folder
    before = {file: file.read_bytes() for file in folder.rglob("*.*") if file.is_file()}
    weights["weight"][7, 7] += 1e-6
    torch.save(weights, file)
    with pytest.raises(InputError, match=r"another base.*'1\.weight'"):
        load_replica(folder, network=pretrained)
    with pytest.raises(InputError, match="another base"):
        run(pretrained, network__file=str(file), rounds=3, resume=True)
    assert before == {file: file.read_bytes() for file in before}


def test_a_change_to_a_frozen_tensor_is_saved(run):
    whole = run(seeded, "whole", callbacks=[Watch(meddles=True)], rounds=4)
    run(seeded, callbacks=[Watch(meddles=True)])
    resumed = run(seeded, callbacks=[Watch(meddles=True)], rounds=4, resume=True)
    assert_same(load_replica(resumed.folder, 1, seeded), whole.callbacks[0].last)


def normalised():
    network = seeded()
    network.insert(2, nn.BatchNorm1d(WIDTH).requires_grad_(False).eval())
    return network


@pytest.mark.parametrize("second_row", [0.5, 0.7])
def test_version_1_held_all_that_is_frozen_and_each_nodes_constants(run, second_row):
    folder = run(normalised).folder
    file, state = folder / "checkpoints/round-000002.ckpt", normalised().state_dict()
    stored = torch.load(file)
    assert sorted([*stored["frozen"], *stored["tensors"]]) == ["weight/5.bias", "weight/5.weight"]
    for name in stored.pop("base"):
        if name.endswith(("weight", "bias")):
            stored["frozen"][name] = state[name]
        else:
            stored["tensors"][f"buffer/{name}"] = torch.stack([state[name]] * 2)
    stored["tensors"]["buffer/2.running_mean"] += torch.tensor([[0.5], [second_row]])
    torch.save(stored | {"format_version": 1}, file)
    if second_row != 0.5:
        with pytest.raises(InputError, match="running_mean"):
            run(normalised, rounds=3, resume=True)
    else:
        run(normalised, rounds=3, resume=True)
    loaded = load_replica(folder, 1, normalised)
    assert torch.equal(loaded[1].weight, state["1.weight"])
    assert (loaded[2].running_mean == second_row).all()


def test_checkpoints_do_not_hash_the_base_again(run, monkeypatch):
    calls, checksum = [], frozen._checksum
    monkeypatch.setattr(frozen, "_checksum", lambda tensor: calls.append(1) or checksum(tensor))
    run(seeded, "once", rounds=1)
    once = len(calls)
    run(seeded, rounds=5, checkpoint_every=1)
    assert len(calls) == 2 * once > 0
