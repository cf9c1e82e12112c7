"""Each export is loaded by its library's own calls, and must predict what the run's model does."""

import json

import numpy as np
import pytest
import torch
from safetensors.torch import load_file
from torch import nn

from airfl_lightning.__main__ import main
from airfl_lightning.core.errors import InputError
from airfl_lightning.run import export, load_replica, train

pytestmark = pytest.mark.slow
IDS = torch.randint(1, 30, (40, 6), generator=torch.Generator().manual_seed(0))
NAMES = ["no", "perhaps", "yes"]


@pytest.fixture
def run(tiny_npz, tmp_path):
    def run(**options):
        options = {"dataset": tiny_npz, "rounds": 2, "num_nodes": 3, "lr": 0.1} | options
        return train(out=tmp_path / "run", quiet=True, **options)

    return run


@pytest.fixture
def out(tmp_path):
    return tmp_path / "deep" / "out"


@pytest.fixture
def texts(tmp_path):
    np.savez(tmp_path / "ids.npz", x_train=IDS.numpy(), y_train=np.resize(NAMES, len(IDS)))
    return {"dataset": str(tmp_path / "ids.npz"), "input_kind": "ids", "aggregator": "ErrorFree"}


@pytest.fixture
def transformers():
    pytest.importorskip("peft")
    return pytest.importorskip("transformers")


def bert_config(**more):
    from transformers import BertConfig

    sizes = {"hidden_size": 8, "intermediate_size": 16, "num_attention_heads": 2}
    return BertConfig(vocab_size=30, num_hidden_layers=1, initializer_range=0.5, **sizes, **more)


def bert(folder: str = "", lora: bool = False):
    from peft import LoraConfig, get_peft_model
    from transformers import BertForSequenceClassification as Bert

    network = (
        Bert.from_pretrained(folder, num_labels=3) if folder else Bert(bert_config(num_labels=3))
    )
    if lora:  # With no task type, peft saves no head.
        network = get_peft_model(network, LoraConfig(r=2))
        network.classifier.requires_grad_()
    return network


def with_batch_norm():
    layers = nn.Flatten(), nn.Linear(64, 5), nn.BatchNorm1d(5), nn.Linear(5, 3)
    return nn.Sequential(*layers)


def adapted():
    from peft import LoraConfig, get_peft_model

    network = get_peft_model(with_batch_norm(), LoraConfig(r=2, target_modules=["1"]))
    network.base_model.model[3].requires_grad_()
    return network


def assert_predicts_alike(loaded, wanted, inputs):
    got, wanted = (getattr(o := n.eval()(inputs), "logits", o) for n in (loaded, wanted))
    torch.testing.assert_close(got, wanted)


def read(file):
    return json.loads(file.read_text())


def figures_by_hand(out, npz):
    network = nn.Sequential(nn.Flatten(), nn.Linear(64, 3, bias=False))
    network.load_state_dict(load_file(out / "model.safetensors"))
    facts, stored = read(out / "preprocessing.json"), np.load(npz)
    x = (stored["x_test"] / facts["divide_by"] - np.array(facts["mean"])) / np.array(facts["std"])
    scores, y = network(torch.tensor(x).float()).detach(), torch.tensor(stored["y_test"])
    accuracy = (scores.argmax(1) == y).double().mean()
    return {"loss": float(nn.functional.cross_entropy(scores, y)), "accuracy": float(accuracy)}


@pytest.mark.parametrize(
    ("options", "flags", "model"),
    [
        ({}, [], "node 0"),
        ({}, ["--node", "2"], "node 2"),
        ({"test_every": 5, "test_samples": 10}, ["--node", "1"], "node 1"),
        ({"resync_every": 5}, [], "server"),
        ({"aggregator": "ErrorFree"}, [], "server"),
        ({"sampler": "all", "downlink": "analog"}, [], "server"),
        ({"rounds": 9, "until__channel_uses": 500}, [], "node 0"),
    ],
    ids=str,
)
def test_the_figures_are_those_of_the_written_model(
    run, out, tiny_npz, capsys, options, flags, model
):
    assert main(["export", str(run(**options).folder), "--out", str(out), *flags]) == 0
    record, by_hand = read(out / "export.json"), figures_by_hand(out, tiny_npz)
    assert record["model"] == model
    assert record["test"] == pytest.approx(by_hand, rel=1e-6)
    text = capsys.readouterr().out
    assert f"{model}'s model" in text
    assert f"accuracy {by_hand['accuracy']:.4g}" in text


def test_nothing_is_overwritten_or_left_behind(run, tmp_path):
    folder, empty = run().folder, tmp_path / "empty"
    for taken in (folder, folder / "config.yaml"):
        with pytest.raises(InputError, match="already exists"):
            export(folder, taken)
    with pytest.raises(InputError, match="cannot be written"):
        export(folder, folder / "config.yaml" / "out")
    with pytest.raises(InputError, match="node must be"):
        export(folder, tmp_path / "new" / "out", node=3)
    assert list(tmp_path.iterdir()) == [folder]
    empty.mkdir()
    export(folder, empty)
    files = {"model.safetensors", "preprocessing.json", "export.json"}
    assert {file.name for file in empty.iterdir()} == files


def test_code_runs_only_if_it_is_trusted(run, out):
    folder = run(network=with_batch_norm).folder
    with pytest.raises(InputError, match="trust_code"):
        export(folder, out)
    export(folder, out, 1, trust_code=True)
    network = with_batch_norm()
    network.load_state_dict(load_file(out / "model.safetensors"))
    assert_predicts_alike(network, load_replica(folder, 1, with_batch_norm), torch.randn(4, 64))


def test_a_checkpoint_without_the_scaling_needs_its_data(run, out, tiny_npz):
    folder = run().folder
    file = folder / "checkpoints/round-000002.ckpt"
    stored = torch.load(file)
    facts = json.loads(json.dumps(stored["preprocessing"]))
    old = {k: v for k, v in stored.items() if k not in ("preprocessing", "base", "last_test")}
    torch.save(old | {"format_version": 1}, file)
    with pytest.raises(InputError, match="did not save the inputs' scaling"):
        export(folder, out)
    assert export(folder, out, trust_code=True)["test"] == {}
    assert read(out / "preprocessing.json") == facts


class Counting(nn.Linear):
    def __init__(self):
        super().__init__(64, 3)
        self.register_buffer("calls", torch.zeros(()), persistent=False)

    def forward(self, x):
        self.calls += self.training
        return super().forward(x.flatten(1)) * (1 + self.calls)


def test_what_no_state_dict_holds_is_named(run, out):
    assert export(run(network=Counting).folder, out, network=Counting)["left_out"] == ["calls"]


def test_a_transformers_model(transformers, run, out, texts):
    folder = run(network=bert, **texts).folder
    export(folder, out, network=bert)
    loaded = transformers.AutoModelForSequenceClassification.from_pretrained(out)
    assert loaded.config.id2label == dict(enumerate(NAMES))
    assert_predicts_alike(loaded, load_replica(folder, "server", bert), IDS)


def test_a_model_that_its_config_does_not_describe(transformers, run, out, texts):
    network = bert()
    network.classifier = nn.Sequential(nn.Linear(8, 4), nn.Linear(4, 3))
    folder = run(network=network, **texts).folder
    assert "would not load it back" in export(folder, out, network=network)["form"]
    assert not (out / "config.json").exists()
    wanted = load_replica(folder, "server", network)
    network.load_state_dict(load_file(out / "model.safetensors"))
    assert_predicts_alike(network, wanted, IDS)


def test_an_adapter_keeps_a_trained_head_and_a_pooler_that_its_base_lacks(
    transformers, run, out, texts, tmp_path
):
    from peft import AutoPeftModel

    transformers.BertModel(bert_config(), add_pooling_layer=False).save_pretrained(tmp_path / "b")
    folder = run(
        network=bert, network__folder=str(tmp_path / "b"), network__lora=True, **texts
    ).folder
    record = export(folder, out, network=bert)
    assert (record["form"], record["left_out"]) == (f"a peft adapter for {tmp_path / 'b'}", [])
    assert not any("embeddings" in name for name in load_file(out / "adapter_model.safetensors"))
    assert [file.name for file in (out / "base").iterdir()] == ["config.json"]
    loaded = AutoPeftModel.from_pretrained(out, num_labels=3)
    assert_predicts_alike(loaded, load_replica(folder, "server", bert), IDS)


def test_an_adapter_brings_a_base_that_is_published_nowhere(transformers, run, out, texts):
    from peft import AutoPeftModel

    folder = run(network=bert, network__lora=True, **texts).folder
    export(folder, out, network=bert)
    loaded = AutoPeftModel.from_pretrained(out)
    assert loaded.config.id2label == dict(enumerate(NAMES))
    assert_predicts_alike(loaded, load_replica(folder, "server", bert), IDS)


def test_an_adapter_keeps_batch_norms_statistics(transformers, run, out):
    from peft import PeftModel

    network = adapted()
    folder = run(network=network).folder
    export(folder, out, 1, network)
    wanted, inputs = load_replica(folder, 1, network), torch.randn(4, 64)
    assert wanted.base_model.model[2].running_mean.any()
    written = with_batch_norm()
    written.load_state_dict(load_file(out / "base/model.safetensors"))
    for base in (network.unload(), written):
        assert_predicts_alike(PeftModel.from_pretrained(base, out), wanted, inputs)


def test_a_timm_model(run, out):
    timm = pytest.importorskip("timm")
    network = timm.create_model("test_resnet", in_chans=1, num_classes=3)
    folder = run(network=network).folder
    assert export(folder, out, network=network)["form"] == "a timm model"
    loaded = timm.create_model(f"local-dir:{out}", pretrained=True)
    assert_predicts_alike(loaded, load_replica(folder, 0, network), torch.randn(2, 1, 8, 8))
