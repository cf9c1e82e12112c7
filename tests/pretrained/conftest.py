"""Tiny random models in folders, as `save_pretrained` leaves them, and texts for them."""

import csv

import numpy as np
import pytest
import torch

from airfl_lightning.__main__ import main

WORDS = [f"w{number}" for number in range(20)]


def save_tokenizer(folder, **special):
    from tokenizers import Tokenizer, models, pre_tokenizers
    from transformers import PreTrainedTokenizerFast

    vocabulary = {word: n for n, word in enumerate(["<pad>", "<unk>", "<end>", *WORDS])}
    words = Tokenizer(models.WordLevel(vocabulary, unk_token="<unk>"))
    words.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    PreTrainedTokenizerFast(
        tokenizer_object=words, unk_token="<unk>", model_max_length=32, **special
    ).save_pretrained(folder)


@pytest.fixture(scope="session")
def bases(tmp_path_factory):
    """The folder that holds bert, gpt2, half (gpt2 in bfloat16) and resnet."""
    transformers, timm = pytest.importorskip("transformers"), pytest.importorskip("timm")
    pytest.importorskip("peft")
    root = tmp_path_factory.mktemp("bases")
    sizes = {"vocab_size": 30, "num_hidden_layers": 1, "num_attention_heads": 2, "hidden_size": 16}
    sizes |= {"max_position_embeddings": 32, "initializer_range": 0.3}
    with torch.random.fork_rng():
        torch.manual_seed(0)
        still = {"hidden_dropout_prob": 0.0, "attention_probs_dropout_prob": 0.0}
        bert = transformers.BertConfig(**sizes, **still, intermediate_size=16)
        transformers.BertForMaskedLM(bert).save_pretrained(root / "bert")
        save_tokenizer(root / "bert", pad_token="<pad>")
        still = dict.fromkeys(("resid_pdrop", "embd_pdrop", "attn_pdrop"), 0.0)
        config = transformers.GPT2Config(**sizes, **still, bos_token_id=2, eos_token_id=2)
        gpt2 = transformers.GPT2LMHeadModel(config)
        for name, dtype in {"gpt2": torch.float32, "half": torch.bfloat16}.items():
            gpt2.to(dtype).save_pretrained(root / name)
            save_tokenizer(root / name, eos_token="<end>", padding_side="left")
        expects = {"input_size": (3, 32, 32), "mean": (0.1, 0.2, 0.3), "std": (0.5, 0.6, 0.7)}
        expects |= {"crop_pct": 1.0, "interpolation": "bilinear"}
        resnet = timm.create_model("test_resnet", pretrained_cfg_overlay=expects)
        resnet(torch.randn(4, 3, 32, 32))  # Moves the statistics.
        timm.models.save_for_hf(resnet, root / "resnet", safe_serialization=True)
    return root


@pytest.fixture(scope="session")
def texts(tmp_path_factory):
    """Forty texts of 2 to 9 words, whose topic shows in their words, by four authors."""
    rng, file = np.random.default_rng(0), tmp_path_factory.mktemp("texts") / "texts.csv"
    rows = [
        (" ".join(rng.choice(WORDS[n % 2 :: 2], 2 + n % 8)), "ab"[n % 2], f"u{n // 10}")
        for n in range(40)
    ]
    with file.open("w", newline="") as stream:
        csv.writer(stream).writerows([("text", "topic", "author"), *rows])
    return file


@pytest.fixture(scope="session")
def images(tmp_path_factory):
    rng, file = np.random.default_rng(0), tmp_path_factory.mktemp("images") / "images.npz"
    pixels, labels = rng.integers(256, size=(30, 8, 8), dtype=np.uint8), np.arange(30) % 3
    np.savez(file, x_train=pixels[:20], y_train=labels[:20], x_test=pixels[20:], y_test=labels[20:])
    return file


@pytest.fixture
def runs(bases, texts, images):
    """The options of a small error-free run of each network."""
    common = {"aggregator": "ErrorFree", "data.num_nodes": 4, "rounds": 3, "model.lr": 0.1}
    text = common | {"data.dataset": str(texts), "data.text": "text"}
    return {
        name: options | {"model.network": name, "model.network.base": str(bases / base)}
        for name, base, options in [
            ("text_classifier", "bert", text | {"data.label": "topic"}),
            ("language_model", "gpt2", text),
            ("image_classifier", "resnet", common | {"data.dataset": str(images)}),
        ]
    }


@pytest.fixture
def airfl(capsys, tmp_path, monkeypatch):
    """Runs `airfl train` with a dict's flags in an empty folder; gives (status, stdout, stderr)."""
    monkeypatch.chdir(tmp_path)

    def run(options):
        capsys.readouterr()
        flags = [f"--{name}={value}" for name, value in options.items() if value is not None]
        return main(["train", *flags]), *capsys.readouterr()

    return run
