"""Twenty nodes on a pretrained model, against one copy of it in plain PyTorch."""

import argparse
import importlib.util
import multiprocessing
import random
import tempfile
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import torch
from torch.nn.functional import cross_entropy

NODES, BATCH, TOKENS, RANK, SIDE, TESTED = 20, 4, 24, 4, 64, 4
MEMORY_TARGET, TIME_TARGET = 1.5, 1.1
#: By network, its base and the layers that get LoRA.
CASES = {
    "text_classifier": ("distilbert/distilbert-base-uncased", ["q_lin", "v_lin"]),
    "language_model": ("distilbert/distilgpt2", ["c_attn"]),
    "image_classifier": ("timm/resnet18.a1_in1k", None),
}
SAMPLE = Path(__file__).parents[1] / "airfl_lightning/data/sample/mnist-sample.npz"


def texts() -> list[str]:
    """All are cut to the same length, so the words make no difference to the cost."""
    words, draws = ["the", "wave", "adds", "what", "nodes", "send"], random.Random(0)
    return [" ".join(draws.choices(words, k=2 * TOKENS)) for _ in range(400)]


def plain_model(case: str) -> tuple[torch.nn.Module, Callable[[torch.Tensor], torch.Tensor]]:
    """From the libraries alone: the model, and the loss of some rows of the data."""
    base, targets = CASES[case]
    if targets is None:
        import timm

        model = timm.create_model(f"hf-hub:{base}", pretrained=True, num_classes=10)
        model.eval().requires_grad_(False).get_classifier().requires_grad_()
        expected = timm.data.resolve_model_data_config(model, {"input_size": (3, SIDE, SIDE)})
        prepare, stored = timm.data.create_transform(**expected), np.load(SAMPLE)
        images = torch.tensor(stored["x_train"]).reshape(-1, 1, 28, 28).expand(-1, 3, -1, -1)
        labels = torch.tensor(stored["y_train"]).long()
        return model, lambda rows: cross_entropy(model(prepare(images[rows] / 255)), labels[rows])
    import peft
    import transformers

    tokenizer = transformers.AutoTokenizer.from_pretrained(base)
    items = tokenizer(texts(), truncation=True, max_length=TOKENS, return_tensors="pt")
    if case == "language_model":
        model, task = transformers.AutoModelForCausalLM.from_pretrained(base), "CAUSAL_LM"
        model.config.use_cache, labels = False, items["input_ids"]
    else:
        model = transformers.AutoModelForSequenceClassification.from_pretrained(base)
        task, labels = "SEQ_CLS", torch.arange(400) % 2
    config = peft.LoraConfig(r=RANK, lora_alpha=RANK, target_modules=targets, task_type=task)
    model = peft.get_peft_model(model, config).train()
    ids, mask = items["input_ids"], items["attention_mask"]
    return model, lambda rows: model(ids[rows], mask[rows], labels=labels[rows]).loss


def plain_round(case: str, nodes: int = NODES) -> Callable[[], None]:
    """The least that a loop can do: one copy, whose gradient adds up over the nodes."""
    model, loss_of = plain_model(case)
    optimizer = torch.optim.Adam([p for p in model.parameters() if p.requires_grad])

    def one_round() -> None:
        optimizer.zero_grad()
        for rows in torch.randint(400, (nodes, BATCH)):
            (loss_of(rows) / nodes).backward()
        optimizer.step()

    return one_round


def job(case: str, aggregator: str, folder: str) -> dict:
    base, targets = CASES[case]
    options = {"model.network": case, "model.network.base": base, "model.optimizer": "adam"}
    options |= {"model.lr": 1e-3, "data.num_nodes": NODES, "data.batch_size": BATCH}
    options |= {"data.partition": "iid", "test_every": 100, "aggregator": aggregator}
    if targets is None:
        frozen = {"model.network.freeze_body": True, "model.network.image_size": SIDE}
        return options | frozen | {"data.dataset": "mnist-sample", "data.validation": TESTED / 6000}
    file = Path(folder, "texts.csv")
    file.write_text("text,y\n" + "".join(f"{text},{n % 2}\n" for n, text in enumerate(texts())))
    options |= {"model.network.lora_rank": RANK, "model.network.lora_targets": targets}
    options |= {"data.dataset": str(file), "data.text": "text", "data.max_tokens": TOKENS}
    options["data.test_share"] = TESTED / 400
    return options | ({"data.label": "y"} if case == "text_classifier" else {})


def peak_bytes() -> int:
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024


def memory_of_one_copy(case: str) -> int:
    step = plain_round(case, nodes=1)
    for _ in range(3):
        step()
    return peak_bytes()


def memory_of_run(case: str, aggregator: str) -> int:
    """A whole run, with its tests and its checkpoint."""
    from airfl_lightning.run import train

    with tempfile.TemporaryDirectory() as folder:
        train(job(case, aggregator, folder), {"rounds": 2, "out": Path(folder, "run")}, quiet=True)
    return peak_bytes()


def seconds(case: str, aggregator: str) -> dict[str, float]:
    from timing import median_seconds, timed

    with tempfile.TemporaryDirectory() as folder:
        rounds = {"rounds": 12 if case == "image_classifier" else 4}
        return median_seconds(
            job(case, aggregator, folder) | rounds, plain=timed(plain_round(case))
        )


def alone(measure: Callable, *arguments: str):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(measure, *arguments).result()


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--networks", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--aggregator", default="AirComp")
    chosen = parser.parse_args(argv)
    print(f"{NODES} nodes, {chosen.aggregator}, {torch.get_num_threads()} thread(s)")
    if importlib.util.find_spec("peft") is None:
        print('  Left out: it needs pip install ".[pretrained]".')
        return 0
    missed = 0
    for case in chosen.networks:
        run = alone(memory_of_run, case, chosen.aggregator) / 2**20
        one = alone(memory_of_one_copy, case) / 2**20
        times = alone(seconds, case, chosen.aggregator)
        ours, plain = times["round"], times["plain"]
        print(
            f"  {case:<17}{run:,.0f} MiB: {run / one:.2f} of one copy's {one:,.0f} (target "
            f"{MEMORY_TARGET}); {ours:.2f} s: {ours / plain:.2f} of a plain loop's {plain:.2f} "
            f"(target {TIME_TARGET})",
            flush=True,
        )
        missed += (run / one > MEMORY_TARGET) + (ours / plain > TIME_TARGET)
    return missed


if __name__ == "__main__":
    raise SystemExit(main())
