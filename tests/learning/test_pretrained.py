"""Models of transformers, timm and peft, and frozen parts, against plain loops."""

import copy
import math
from functools import partial

import pytest
import torch
from pytorch_lightning import Callback
from torch import nn
from torch.nn import functional

from airfl_lightning.aggregation import AirComp, ErrorFree
from airfl_lightning.core.errors import InputError, SimulationError
from airfl_lightning.core.seeding import seeded_torch
from airfl_lightning.data import FederatedData, IIDPartition
from airfl_lightning.learning import (
    evaluation,
)

peft = pytest.importorskip("peft")
timm = pytest.importorskip("timm")
transformers = pytest.importorskip("transformers")
pytestmark = pytest.mark.slow

VOCABULARY, LR = 23, 0.3
with seeded_torch(0):
    IDS, IMAGES = torch.randint(1, VOCABULARY, (12, 6)), torch.randn(12, 3, 8, 8)
    X = torch.randn(12, 4)
CLASSES = torch.arange(12) % 3
ON_THE_RIGHT = (torch.arange(6) < 2 + torch.arange(12)[:, None] % 5).long()
ON_THE_LEFT = ON_THE_RIGHT.flip(1)


def gpt2(**more):
    sizes = {"n_embd": 8, "n_layer": 1, "n_head": 2, "n_positions": 8, "initializer_range": 0.3}
    quiet = dict.fromkeys(("resid_pdrop", "embd_pdrop", "attn_pdrop"), 0.0)
    config = transformers.GPT2Config(vocab_size=VOCABULARY, **sizes, **quiet | more)
    return transformers.GPT2LMHeadModel(config)


def llama():
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_attention_heads": 2}
    config = transformers.LlamaConfig(vocab_size=VOCABULARY, num_hidden_layers=1, **sizes)
    return transformers.LlamaForCausalLM(config)


def t5():
    sizes = {"d_model": 8, "d_kv": 4, "d_ff": 8, "num_layers": 1, "num_heads": 2}
    config = transformers.T5Config(
        vocab_size=VOCABULARY, dropout_rate=0.0, decoder_start_token_id=0, **sizes
    )
    return transformers.T5ForConditionalGeneration(config)


def bert(head, **more):
    sizes = {"dim": 8, "hidden_dim": 8, "n_layers": 1, "n_heads": 2, "initializer_range": 0.3}
    quiet = dict.fromkeys(("dropout", "attention_dropout", "seq_classif_dropout"), 0.0)
    config = transformers.DistilBertConfig(vocab_size=VOCABULARY, **sizes, **quiet, **more)
    return getattr(transformers, f"DistilBertFor{head}")(config)


def vit():
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_attention_heads": 2}
    config = transformers.ViTConfig(
        image_size=8, patch_size=4, num_hidden_layers=1, num_labels=3, **sizes
    )
    return transformers.ViTForImageClassification(config)


def lora(model, task, *targets):
    config = peft.LoraConfig(r=2, task_type=task, target_modules=list(targets))
    return peft.get_peft_model(model, config)


def text(mask, labels=None):
    labels = IDS.where(mask > 0, -100) if labels is None else labels
    return {"input_ids": IDS * mask, "attention_mask": mask, "labels": labels}


def seeded(make):
    with seeded_torch(1):
        return make()


def data_of(columns, num_nodes=3, **options):
    items = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    splits = {"train": items, "test": items}
    return FederatedData(
        splits, num_nodes=num_nodes, partition=IIDPartition(), standardise=False, **options
    )


@pytest.fixture
def fit(federate):
    return partial(federate, precision="32-true", lr=LR)


def train_plainly(network, data, columns, loss=lambda network, batch: network(**batch).loss):
    """Two rounds. Returns the mean of the nodes' losses in the second."""
    for _ in range(2):
        network.zero_grad()
        batches = [{key: column[rows] for key, column in columns.items()} for rows in data._parts]
        total = sum(loss(network, batch) for batch in batches)
        total.backward()
        torch.optim.SGD(network.parameters(), lr=LR / len(batches)).step()
    return total.item() / len(batches)


TAGS = (IDS % 3).where(ON_THE_RIGHT > 0, -100)
MASKED = IDS.where((ON_THE_RIGHT > 0) & (torch.arange(6) % 2 == 0), -100)
#: The network, the items' columns, and for a language model how far its labels are shifted.
CASES = {
    "gpt2, padded on the right": (gpt2, text(ON_THE_RIGHT), 1),
    "gpt2, padded on the left": (gpt2, text(ON_THE_LEFT), 1),
    "gpt2 without a mask": (gpt2, {"input_ids": IDS, "labels": IDS}, 1),
    "gpt2 with LoRA": (lambda: lora(gpt2(), "CAUSAL_LM", "c_attn"), text(ON_THE_LEFT), 1),
    "llama with LoRA": (lambda: lora(llama(), None, "q_proj", "v_proj"), text(ON_THE_RIGHT), 1),
    "t5": (t5, text(ON_THE_RIGHT, MASKED[:, :4].clone()), 0),
    "masked words": (lambda: bert("MaskedLM"), text(ON_THE_RIGHT, MASKED), 0),
    "tags": (lambda: bert("TokenClassification", num_labels=3), text(ON_THE_RIGHT, TAGS), None),
    "classes with LoRA": (
        lambda: lora(bert("SequenceClassification", num_labels=3), "SEQ_CLS", "q_lin"),
        text(ON_THE_LEFT, CLASSES),
        None,
    ),
    "regression": (
        lambda: bert("SequenceClassification", num_labels=1),
        text(ON_THE_RIGHT, X[:, 0] / 4),
        None,
    ),
    "vit": (vit, {"pixel_values": IMAGES, "labels": CLASSES}, None),
    "vit with LoRA, whose first argument is ids": (
        lambda: lora(vit(), "SEQ_CLS", "projection"),
        {"pixel_values": IMAGES, "labels": CLASSES},
        None,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_model_trains_by_its_own_loss(fit, case, monkeypatch):
    make, columns, shift = CASES[case]
    monkeypatch.setattr(evaluation, "workspace_bytes", lambda _: 1)
    monkeypatch.setattr(evaluation, "_MIN_SAMPLES", 5)  # Chunks with unequal counts of tokens.
    model, figures = fit(seeded(make), data := data_of(columns))
    plain = seeded(make)
    assert figures["local_loss"] == pytest.approx(train_plainly(plain, data, columns), rel=1e-4)
    torch.testing.assert_close(
        model.replica(2).state_dict(), plain.state_dict(), atol=1e-4, rtol=1e-3
    )
    result, labels = plain.eval()(**columns), columns["labels"]
    assert figures["loss"] == pytest.approx(result.loss.item(), rel=1e-4)
    assert model.task.has_other_loss == labels.is_floating_point()
    if shift is None:
        assert "perplexity" not in figures
    else:
        assert figures["perplexity"] == pytest.approx(math.exp(result.loss.item()), rel=1e-3)
    if not labels.is_floating_point():
        guesses = result.logits.argmax(dim=-1)
        guesses, labels = (guesses[:, :-1], labels[:, 1:]) if shift else (guesses, labels)
        right = (guesses == labels)[labels != -100].double().mean()
        assert figures["accuracy"] == pytest.approx(right.item())


class Smoothed(nn.Module):
    def __init__(self):
        super().__init__()
        self.table = nn.Embedding(VOCABULARY, VOCABULARY)

    def forward(self, input_ids, labels):
        logits = self.table(input_ids)
        loss = functional.cross_entropy(logits[:, :-1].mT, labels[:, 1:], label_smoothing=0.2)
        return {"loss": loss + self.table.weight.square().mean(), "logits": logits}


def test_perplexity_leaves_out_what_else_the_loss_holds(fit):
    columns = {"input_ids": IDS, "labels": IDS}
    model, figures = fit(seeded(Smoothed), data := data_of(columns))
    plain = seeded(Smoothed)
    train_plainly(plain, data, columns, lambda network, batch: network(**batch)["loss"])
    result = plain(**columns)
    entropy = functional.cross_entropy(result["logits"][:, :-1].mT, IDS[:, 1:])
    assert model.plan.execution == "batched"
    assert figures["loss"] == pytest.approx(result["loss"].item(), rel=1e-5)
    assert figures["perplexity"] == pytest.approx(entropy.exp().item(), rel=1e-5)


def test_a_node_whose_labels_are_all_ignored_adds_nothing(fit):
    columns = text(ON_THE_RIGHT)
    data = data_of(columns)
    data.describe()
    columns["labels"][data._parts[1]] = -100
    _, figures = fit(seeded(gpt2), data := data_of(columns))
    plain = seeded(gpt2)
    mean = train_plainly(plain, data, columns, lambda net, batch: net(**batch).loss.nan_to_num())
    assert figures["local_loss"] == pytest.approx(mean, rel=1e-4)


def test_held_out_samples_are_scored_by_the_own_loss(fit):
    columns = text(ON_THE_RIGHT)
    model, figures = fit(seeded(gpt2), data := data_of(columns, node_holdout=0.5))
    batches = [{key: column[rows] for key, column in columns.items()} for rows in data._held_out]
    losses = [model.replica(0)(**batch).loss.item() for batch in batches]
    assert figures["held_out_loss"] == pytest.approx(sum(losses) / 3, rel=1e-4)


def test_a_named_loss_is_obeyed_in_place_of_the_models(fit):
    def make():
        return bert("SequenceClassification", num_labels=3)

    columns, loss = text(ON_THE_RIGHT, CLASSES), nn.CrossEntropyLoss(label_smoothing=0.5)
    _, figures = fit(seeded(make), data := data_of(columns), loss=loss)
    mean = train_plainly(seeded(make), data, columns, lambda n, b: loss(n(**b).logits, b["labels"]))
    assert figures["local_loss"] == pytest.approx(mean, rel=1e-4)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (text(ON_THE_RIGHT, IDS[:, :4]), "gets the labels too"),
        ({"input_ids": IDS, "labels": IDS.roll(-1, 1)}, "shifts them itself"),
        ({"input_ids": IDS, "label": IDS}, "learn to copy"),
        ({"input_ids": IDS, "attention_mask": ON_THE_LEFT}, "Name one with `label`"),
    ],
)
def test_labels_that_would_teach_something_else_are_refused(fit, columns, message):
    with pytest.raises(InputError, match=message):
        fit(gpt2(), data_of(columns))


def test_a_loss_of_ones_own_must_shift_the_ids(fit):
    def loss(logits, ids, shift=1):
        return functional.cross_entropy(logits[:, : 6 - shift].mT, ids[:, shift:])

    columns = {"input_ids": IDS, "labels": IDS}
    _, figures = fit(gpt2(), data_of(columns), loss=loss)
    assert figures["perplexity"] == pytest.approx(math.exp(figures["loss"]), rel=1e-5)
    with pytest.raises(InputError, match="learn to copy"):
        fit(gpt2(), data_of(columns), loss=loss, loss_args={"shift": 0})


def test_a_loss_that_is_no_mean_is_tested_in_fixed_batches(fit):
    class Summing(nn.Linear):
        def forward(self, x, labels):
            logits = super().forward(x)
            return {
                "logits": logits,
                "loss": functional.cross_entropy(logits, labels, reduction="sum"),
            }

    columns = {"x": X.repeat(8, 1) / 9, "labels": CLASSES.repeat(8)}
    model, figures = fit(Summing(4, 3), data_of(columns))
    assert figures["loss"] == pytest.approx(model.replica(0)(**columns)["loss"].item() / 3)


def test_floating_labels_under_a_binary_loss_are_no_regression(fit):
    columns = text(ON_THE_RIGHT, (X[:, :3] > 0).float())
    model, figures = fit(bert("SequenceClassification", num_labels=3), data_of(columns))
    right = (model.replica(0)(**columns).logits > 0) == columns["labels"]
    assert figures["accuracy"] == pytest.approx(right.double().mean().item())


def resnet_with_a_new_head():
    network = timm.create_model("resnet10t", num_classes=3, drop_path_rate=0.5)
    network.eval().requires_grad_(False)
    network.fc.requires_grad_()
    return network


def test_a_frozen_body_in_evaluation_mode_stays_so(fit):
    columns = {"image": IMAGES, "label": CLASSES}
    model, figures = fit(seeded(resnet_with_a_new_head), data := data_of(columns))
    plain = seeded(resnet_with_a_new_head)
    mean = train_plainly(
        plain, data, columns, lambda n, b: functional.cross_entropy(n(b["image"]), b["label"])
    )
    assert figures["local_loss"] == pytest.approx(mean, rel=1e-4)
    torch.testing.assert_close(model.replica(1).state_dict(), plain.state_dict())
    assert not model.replicas.statistics


@pytest.mark.parametrize(("is_frozen", "is_evaluating"), [(True, False), (False, True)])
def test_any_other_part_is_trained(fit, is_frozen, is_evaluating):
    norm = nn.BatchNorm1d(4).requires_grad_(not is_frozen).train(not is_evaluating)
    model, _ = fit(nn.Sequential(norm, nn.LazyLinear(3)), data_of({"x": X, "y": CLASSES}))
    assert model.replica(0)[0].num_batches_tracked == 2


class Tabled(nn.Module):
    def __init__(self, size=4096):
        super().__init__()
        self.base = nn.Linear(4, 512).requires_grad_(False).to(torch.bfloat16)
        self.head = nn.Linear(512, 3)
        self.register_buffer("table", torch.ones(size))
        self.writes = False

    def forward(self, x):
        if self.writes:
            self.table.data += x.sum()
        return self.head(self.base(x.bfloat16()).float() * self.table[0])


def test_the_base_and_constant_buffers_are_held_once(fit):
    network = Tabled()
    before = copy.deepcopy(network.state_dict())
    model, _ = fit(network, data_of({"x": X, "y": CLASSES}, num_nodes=6), aggregator=AirComp())
    held = {
        tensor.untyped_storage().data_ptr(): tensor.nbytes
        for module in (network, model)
        for tensor in module.state_dict().values()
    }
    head, base, table = 513 * 3 * 4, 5 * 512 * 2, 4096 * 4
    assert sum(held.values()) == base + 2 * table + (6 + 2) * head
    model.replica(0).base.weight.zero_()
    torch.testing.assert_close(network.state_dict(), before)


class StartsWriting(Callback):
    def on_train_epoch_end(self, trainer, pl_module):
        pl_module.replicas.template.writes = True


def test_a_buffer_that_is_first_written_later_is_never_shared_in_silence(fit):
    columns, options = {"x": X, "y": CLASSES}, {"callbacks": [StartsWriting()], "execution": "loop"}
    model, _ = fit(Tabled(size=8), data := data_of(columns), **options)
    sums = [1 + X[rows].sum().item() for rows in data._parts]
    assert model.replicas.statistics["table"][:, 0].tolist() == pytest.approx(sums, abs=1e-5)
    with pytest.raises(SimulationError, match="buffer table has changed"):
        fit(Tabled(), data_of(columns), **options)


@pytest.mark.parametrize("execution", ["batched", "loop"])
def test_mixed_precision_is_the_networks_alone(fit, execution):
    def make():
        return nn.Sequential(nn.Linear(4, 16), nn.Tanh(), nn.Linear(16, 3))

    def mixed(network, batch):
        with torch.autocast("cpu", torch.bfloat16):
            logits = network(batch["x"])
        return functional.cross_entropy(logits.float(), batch["y"])

    seen = []

    def penalty(weights, start):
        seen.append((weights["0.weight"] @ torch.ones(4, 1)).dtype)
        return 0 * weights["0.weight"].sum()

    class Watching(ErrorFree):
        def __call__(self, gradients, *more, **named):
            seen.append((gradients @ gradients.T).dtype)
            return super().__call__(gradients, *more, **named)

    columns = {"x": X, "y": CLASSES}
    options = {"aggregator": Watching(), "penalty": penalty, "execution": execution}
    model, figures = fit(seeded(make), data := data_of(columns), precision="bf16-mixed", **options)
    plain = seeded(make)
    mean = train_plainly(plain, data, columns, mixed)
    single = fit(seeded(make), data_of(columns))[1]["local_loss"]
    assert set(seen) == {torch.float32}
    assert 1e-6 < abs(figures["local_loss"] - single) < 2e-2
    assert figures["local_loss"] == pytest.approx(mean, abs=1e-6 if execution == "loop" else 5e-3)
    torch.testing.assert_close(model.replica(0).state_dict(), plain.state_dict(), atol=2e-3, rtol=0)
