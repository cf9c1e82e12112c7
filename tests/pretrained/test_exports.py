"""The exports of the built-in pretrained networks, used from raw texts and images."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from torch.nn.functional import cross_entropy

from airfl_lightning.core.randomness import Stream, generator
from airfl_lightning.run import export, train

pytestmark = pytest.mark.slow


def exported(options, folder):
    record = export(train(options, out=folder / "run", quiet=True).folder, folder / "out")
    assert not record["left_out"]
    return folder / "out", record, json.loads((folder / "out/preprocessing.json").read_text())


@pytest.mark.parametrize(
    ("name", "base", "rank"),
    [
        ("text_classifier", "bert", 2),
        ("text_classifier", "bert", None),
        ("text_classifier", "gpt2", 2),
        ("text_classifier", "half", 2),
        ("language_model", "gpt2", 2),
    ],
)
def test_text(runs, bases, texts, tmp_path, name, base, rank):
    import peft
    import transformers

    network = {"model.network.base": str(bases / base), "model.network.lora_rank": rank}
    out, record, facts = exported(runs[name] | network, tmp_path)
    kind = "CausalLM" if name == "language_model" else "SequenceClassification"
    load = getattr(transformers, f"AutoModelFor{kind}").from_pretrained
    if rank:
        source = peft.PeftConfig.from_pretrained(out).base_model_name_or_path
        assert source == str(bases / base)
        config = transformers.AutoConfig.from_pretrained(out / "base")
        model = peft.PeftModel.from_pretrained(load(source, config=config), out)
    else:
        model = load(out)

    tested = pd.read_csv(texts)[generator(0, Stream.TEST_SPLIT).permutation(40) < 8]
    tokenizer = transformers.AutoTokenizer.from_pretrained(out)
    batch = tokenizer(list(tested.text), **facts["tokenizer_call"], return_tensors="pt")
    if name == "language_model":
        labels = batch["input_ids"].where(batch["attention_mask"] > 0, -100)
    else:
        assert facts["class_names"] == list(model.config.id2label.values()) == ["a", "b"]
        labels = torch.tensor([model.config.label2id[topic] for topic in tested.topic])
    loss = model.eval()(**batch, labels=labels).loss.item()
    assert loss == pytest.approx(record["test"]["loss"], rel=0.02 if base == "half" else 1e-5)


@pytest.mark.parametrize("choice", [{"freeze_body": True}, {"lora_rank": 2, "image_size": 24}])
def test_images(runs, images, tmp_path, choice):
    import peft
    import timm

    network = {f"model.network.{name}": value for name, value in choice.items()}
    out, record, facts = exported(runs["image_classifier"] | network, tmp_path)
    if "lora_rank" in choice:
        base = timm.create_model(f"local-dir:{out / 'base'}", pretrained=True)
        model = peft.PeftModel.from_pretrained(base, out)
    else:
        model = timm.create_model(f"local-dir:{out}", pretrained=True)
    stored = {name: torch.tensor(array) for name, array in np.load(images).items()}
    x = (stored["x_test"][:, None] / facts["divide_by"] - facts["mean"][0]) / facts["std"][0]
    x = timm.data.create_transform(**facts["timm_transform"])(x.expand(-1, 3, -1, -1))
    loss = cross_entropy(model.eval()(x), stored["y_test"]).item()
    assert loss == pytest.approx(record["test"]["loss"], rel=1e-5)
