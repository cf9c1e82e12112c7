"""Flags alone choose a pretrained model."""

import json
import shutil
import socket
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.nn import functional

from airfl_lightning.options import read_config, resolve
from airfl_lightning.run import load_replica, train
from airfl_lightning.run.experiment import assemble, build_network

pytestmark = pytest.mark.slow
CONFIGS = Path(__file__).parents[2] / "configs/pretrained"
RANK, BASE = "model.network.lora_rank", "model.network.base"


def text_loss(network, inputs, targets):
    """The sum over texts, each alone and unpadded, and the number of its terms."""
    total, count = 0, 0
    for ids, mask, label in zip(*inputs.values(), targets, strict=True):
        ids = ids[mask.bool()]
        logits = network(input_ids=ids[None]).logits[0]
        logits, wanted = (logits[:-1], ids[1:]) if label.ndim else (logits[None], label[None])
        total = total + functional.cross_entropy(logits, wanted, reduction="sum")
        count += len(wanted)
    return total / count


@pytest.mark.parametrize(
    ("name", "base"),
    [("text_classifier", "bert"), ("text_classifier", "gpt2"), ("language_model", "gpt2")],
)
def test_lora_trains_as_a_plain_loop_over_unpadded_texts(runs, bases, tmp_path, name, base):
    options = runs[name] | {RANK: 2, BASE: str(bases / base)}
    metrics = train(options, {"out": tmp_path / "a"}, quiet=True).metrics
    shards = assemble(resolve(options)).data.shards(range(4))
    network = build_network(resolve(options), (9,), 2).eval()
    optimizer = torch.optim.SGD([p for p in network.parameters() if p.requires_grad], 0.1)
    for round in range(4):
        loss = text_loss(network, shards.test_inputs, shards.test_targets).item()
        assert metrics.loss[round] == pytest.approx(loss, rel=1e-4)
        optimizer.zero_grad()
        for rows in torch.arange(32).split(8):
            own = {key: part[rows] for key, part in shards.inputs.items()}
            (text_loss(network, own, shards.targets[rows]) / 4).backward()
        optimizer.step()
    assert metrics.loss[3] != pytest.approx(metrics.loss[0], rel=1e-3)
    if name == "language_model":
        assert metrics.perplexity[3] == pytest.approx(np.exp(loss), rel=1e-3)


def test_a_frozen_body_sees_images_as_in_its_pretraining(runs, bases, images, tmp_path):
    import timm

    options = runs["image_classifier"] | {"model.network.freeze_body": True}
    metrics = train(options, {"out": tmp_path / "a"}, quiet=True).metrics
    body = timm.create_model(f"local-dir:{bases / 'resnet'}", pretrained=True).eval()
    body.fc = load_replica(tmp_path / "a").fc
    stored = np.load(images)
    large = functional.interpolate(
        torch.tensor(stored["x_test"])[:, None] / 255, 32, mode="bilinear"
    )
    mean, std = torch.tensor([[0.1, 0.2, 0.3], [0.5, 0.6, 0.7]])[..., None, None]
    loss = functional.cross_entropy(body((large - mean) / std), torch.tensor(stored["y_test"]))
    assert metrics.loss[3] == pytest.approx(loss.item(), rel=1e-5)
    assert metrics.loss[3] != metrics.loss[0]


def test_replicas_share_frozen_filters_as_in_the_loop(runs, tmp_path):
    options = runs["image_classifier"] | {RANK: 2, "aggregator": "AirComp"}
    grouped, loop = (
        train(options, {"model.execution": way, "out": tmp_path / way}, quiet=True).metrics
        for way in ("grouped", "loop")
    )
    assert grouped.loss.tolist() == pytest.approx(loop.loss.tolist(), rel=1e-5)
    assert grouped.lora_error[3] == pytest.approx(loop.lora_error[3], rel=1e-2)


@pytest.mark.parametrize("name", ["text_classifier", "language_model", "image_classifier"])
@pytest.mark.parametrize("rank", [None, 2])
def test_a_run_over_the_air_resumes_exactly(runs, tmp_path, name, rank):
    options = runs[name] | {RANK: rank, "aggregator": "AirComp"}
    whole = train(options, {"out": tmp_path / "a"}, quiet=True).metrics
    train(options, {"out": tmp_path / "b", "rounds": 2}, quiet=True)
    assert train(options, {"out": tmp_path / "b", "resume": True}, quiet=True).metrics.equals(whole)
    assert ("lora_error" in whole) == bool(rank)


@pytest.mark.parametrize("name", ["text_classifier", "image_classifier"])
def test_the_seed_sets_the_new_weights_and_all_of_them_train(runs, name):
    first, again, other = (
        dict(
            build_network(
                resolve(runs[name], {RANK: 2, "seed": seed}), (1, 8, 8), 3
            ).named_parameters()
        )
        for seed in (1, 1, 2)
    )
    assert all(torch.equal(first[key], again[key]) for key in first)
    new = [key for key in first if not torch.equal(first[key], other[key])]
    assert any("lora_A" in key for key in new)
    assert any("modules_to_save" in key for key in new)
    assert all(first[key].requires_grad or "original_module" in key for key in new)


@pytest.mark.parametrize("name", ["text_classifier", "language_model"])
def test_a_frozen_base_keeps_its_dtype_and_what_trains_is_float32(runs, bases, tmp_path, name):
    options = runs[name] | {RANK: 2, BASE: str(bases / "half")}
    half = train(options, {"out": tmp_path / "a"}, quiet=True).metrics
    full = train(options, {BASE: str(bases / "gpt2"), "out": tmp_path / "b"}, quiet=True).metrics
    assert half.loss.tolist() == pytest.approx(full.loss.tolist(), rel=0.05)
    weights = dict(load_replica(tmp_path / "a").named_parameters())
    assert {w.dtype for w in weights.values() if w.requires_grad} == {torch.float32}
    assert {w.dtype for name, w in weights.items() if "wte" in name} == {torch.bfloat16}


def test_a_folder_is_saved_as_an_absolute_path(runs, airfl, bases, tmp_path):
    shutil.copytree(bases / "bert", tmp_path / "mine")
    assert airfl(runs["text_classifier"] | {BASE: "mine", "out": "a"})[0] == 0
    assert read_config(tmp_path / "a/config.yaml")[BASE] == str(tmp_path / "mine")
    assert airfl(runs["text_classifier"] | {BASE: "mine", "out": "a", "resume": True})[0] == 0


@pytest.mark.parametrize("rank", [None, 2])
def test_a_heads_classes_are_matched_by_name(runs, bases, tmp_path, rank):
    from transformers import AutoModelForSequenceClassification as Classifier

    folder = shutil.copytree(bases / "bert", tmp_path / "tuned")
    tuned = Classifier.from_pretrained(folder, id2label={0: "B", 1: "A"})
    tuned.save_pretrained(folder)
    options = runs["text_classifier"] | {BASE: str(folder), RANK: rank, "model.lr": 1e-9}
    train(options, {"rounds": 1, "out": tmp_path / "a"}, quiet=True)
    ours, ids = load_replica(tmp_path / "a"), torch.tensor([[3, 4, 5]])
    assert ours.config.id2label == {0: "a", 1: "b"}
    torch.testing.assert_close(ours(input_ids=ids).logits, tuned(ids).logits.flip(1))


def test_too_few_positions_name_the_option(runs, airfl, bases, tmp_path):
    file = Path(shutil.copytree(bases / "gpt2", tmp_path / "base"), "tokenizer_config.json")
    file.write_text(json.dumps(json.loads(file.read_text()) | {"model_max_length": 99}))
    (tmp_path / "long.csv").write_text("text\n" + ("w1 " * 40 + "\n") * 10)
    error = airfl(runs["language_model"] | {BASE: "base", "data.dataset": "long.csv"})[2]
    assert "32 positions, so set --data.max_tokens" in error


@pytest.mark.parametrize("config", sorted(CONFIGS.glob("*.yaml")), ids=lambda path: path.stem)
def test_config_trains(runs, tmp_path, config):
    options = read_config(config)
    small = runs[options["model.network"]] | {"data.validation": 0.2, "out": tmp_path / "a"}
    if RANK in options:
        small["model.network.lora_targets"] = None
    assert np.isfinite(train(options, small, quiet=True).metrics.loss[3])


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("text_classifier", {BASE: None}, "needs --model.network.base"),
        ("text_classifier", {BASE: "./no/such/folder"}, "neither a folder nor a model"),
        ("text_classifier", {BASE: "resnet"}, "--model.network.base"),
        ("text_classifier", {"data.label": None}, "name it with --data.label"),
        ("text_classifier", {"data.text": None}, "its column --data.text"),
        ("text_classifier", {"data.max_tokens": 33}, "--data.max_tokens must be at most 32"),
        ("text_classifier", {"model.network.freeze_lora_a": True}, "no effect without"),
        ("text_classifier", {RANK: 1, "model.network.freeze_body": True}, "the head alone"),
        ("text_classifier", {RANK: 0}, "lora_rank must be a whole number"),
        ("text_classifier", {RANK: 1, "model.network.lora_targets": "[query,vaule]"}, "'vaule'"),
        ("text_classifier", {"model.network": "mlp", BASE: None}, "or else a --data.tokenizer"),
        ("language_model", {BASE: "bert"}, "sees the tokens that it should predict"),
        ("language_model", {"data.label": "topic"}, "--data.label would have no effect"),
        ("image_classifier", {BASE: "bert"}, "cannot be loaded"),
        ("image_classifier", {"data.standardise": False}, "would have no effect"),
        ("image_classifier", {"data.input_kind": "features"}, "normalises the images itself"),
        ("image_classifier", {"data.max_tokens": 8}, "--data.max_tokens would have no effect"),
    ],
)
def test_mistakes_are_named(runs, airfl, bases, tmp_path, name, changes, message):
    for base in bases.iterdir():
        (tmp_path / base.name).symlink_to(base)
    status, _, error = airfl(runs[name] | changes)
    assert status == 2
    assert message in error


def test_a_missing_extra_is_named(runs, airfl, monkeypatch):
    monkeypatch.setitem(sys.modules, "peft", None)
    assert 'pip install ".[pretrained]"' in airfl(runs["language_model"] | {RANK: 2})[2]


def test_no_network_is_named_without_retries(runs, airfl, monkeypatch, caplog):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        nowhere = f"http://127.0.0.1:{closed.getsockname()[1]}"
        monkeypatch.setattr("huggingface_hub.constants.ENDPOINT", nowhere)
        status, _, error = airfl(runs["language_model"] | {BASE: "some/model"})
    assert status == 2
    assert "Check the name and the network" in error
    assert "Retrying" not in error + caplog.text


def test_a_models_own_code_is_never_run(runs, airfl, bases, tmp_path):
    folder = Path(shutil.copytree(bases / "gpt2", tmp_path / "custom"))
    (folder / "own.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    classes = {"AutoConfig": "own.Config", "AutoModelForCausalLM": "own.Model"}
    (folder / "config.json").write_text(json.dumps({"model_type": "own", "auto_map": classes}))
    assert "code of its own" in airfl(runs["language_model"] | {BASE: "custom"})[2]
    assert not (tmp_path / "ran").exists()


def test_a_folder_without_its_tokenizer_or_some_weights_is_refused(runs, airfl, bases, tmp_path):
    shutil.copytree(bases / "bert", tmp_path / "bare", ignore=shutil.ignore_patterns("tokenizer*"))
    assert "has no tokenizer" in airfl(runs["text_classifier"] | {BASE: "bare"})[2]
    config = Path(shutil.copytree(bases / "bert", tmp_path / "deeper"), "config.json")
    config.write_text(json.dumps(json.loads(config.read_text()) | {"num_hidden_layers": 2}))
    assert "lacks weights" in airfl(runs["text_classifier"] | {BASE: "deeper"})[2]
