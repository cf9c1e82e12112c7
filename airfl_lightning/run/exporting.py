"""Writing a run's model, and what using it takes, for someone without this package."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from safetensors import SafetensorError
from torch import nn

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.files import WriteError
from airfl_lightning.data.hub import load_tokenizer
from airfl_lightning.data.reading import some
from airfl_lightning.options import resolve
from airfl_lightning.options.fingerprints import changed
from airfl_lightning.run.experiment import assemble
from airfl_lightning.run.export_forms import write_network
from airfl_lightning.run.folder import RunFolder
from airfl_lightning.run.loading import last_checkpoint, load_replica
from airfl_lightning.run.pretrained import require_same_files


def export(
    run_folder: str | Path,
    out: str | Path,
    node: int | str | None = None,
    network: Any = None,
    *,
    trust_code: bool = False,
) -> dict[str, Any]:
    """Do what `airfl export` does, and return the contents of the `export.json` that it writes.

    Args:
        run_folder: The run's `--out`.
        out: A new or empty folder.
        node: Which node's model, or "server". By default the server's if it kept one, or node 0's.
        network: As for `load_replica`.
        trust_code: As for `load_replica`.
    """
    run, out = RunFolder(Path(run_folder).expanduser()), Path(out).expanduser()
    with _new_folder(out) as folder:
        options, common = run.saved_options(), last_checkpoint(run).common
        if node is None:
            node = 0 if common["server_model"] is None else "server"
        model = load_replica(run.path, node, network, trust_code=trust_code)
        preprocessing = common["preprocessing"] or _from_the_data(run, common, trust_code)
        trained = {key.partition("/")[2] for key in common["tensors"] if "/" in key}
        trained |= {*(common["server_model"] or ()), *common["frozen"]}
        record = {
            "model": "server" if node == "server" else f"node {node}",
            "round": common["round"],
            "rounds": options["rounds"],
            "test": _test_figures(common["last_test"] or common["closing_test"], node),
            "tested_on": "validation" if options.get("data.validation") else "test",
            "left_out": _left_out(model, trained, common),
        }
        if tokenizer := preprocessing.pop("tokenizer", None):  # It may be a path on this machine.
            require_same_files(
                {"data.tokenizer": options.get("data.tokenizer")}, common["fingerprints"]
            )
            load_tokenizer(tokenizer).save_pretrained(folder)
        if options["model.network"] == "image_classifier":
            from timm.data import resolve_model_data_config

            preprocessing["timm_transform"] = resolve_model_data_config(model)
        classes = preprocessing.get("class_names", [])
        record["form"] = write_network(model, folder, out, trained, classes)
        for name, content in {"preprocessing": preprocessing, "export": record}.items():
            text = json.dumps(content, indent=2, ensure_ascii=False)
            (folder / f"{name}.json").write_text(f"{text}\n", encoding="utf-8")
    return record


def in_words(record: dict[str, Any], out: str) -> str:
    """What `export` has written."""
    owner = "the server" if record["model"] == "server" else record["model"]
    lines = [f"Wrote {owner}'s model of round {record['round']} to {out}, as {record['form']}."]
    figures = ", ".join(f"{name} {value:.4g}" for name, value in record["test"].items())
    lines.append(
        f"On the {record['tested_on']} set it has {figures}."
        if figures
        else "The checkpoint has no full test of this model."
    )
    if record["model"] != "server":
        lines.append("The nodes' models can differ; --node chooses another.")
    if record["left_out"]:
        lines.append(
            f"The run may have changed {some(record['left_out'])}, which no state dict holds. "
            "The export may then predict differently."
        )
    return "\n".join([*lines, "preprocessing.json says how to prepare inputs and read outputs."])


@contextmanager
def _new_folder(out: Path) -> Iterator[Path]:
    """A folder that becomes `out` once it is complete."""
    try:
        if os.path.lexists(out) and not (out.is_dir() and not any(out.iterdir())):
            raise InputError(f"--out {out} already exists. Choose a new or an empty folder.")
        existing = next(filter(Path.exists, (out.absolute(), *out.absolute().parents)))
        staging = TemporaryDirectory(".partial", ".export-", existing)
    except OSError as error:
        raise InputError(f"--out {out} cannot be written: {error.strerror}.") from error
    try:
        with staging as name:
            yield Path(name)
            out.mkdir(parents=True, exist_ok=True)
            # The record comes last, and so shows that the export is whole.
            for file in sorted(Path(name).iterdir(), key=lambda file: file.name == "export.json"):
                file.rename(out / file.name)
    except (OSError, SafetensorError) as error:
        raise WriteError(f"Cannot write {out}: {error}.") from error


def _from_the_data(run: RunFolder, common: dict[str, Any], trust_code: bool) -> dict[str, Any]:
    if not trust_code:
        raise InputError(
            f"{run.path} is from a release that did not save the inputs' scaling. With "
            "--trust_code, the run is built again from its config.yaml and its data to find that."
        )
    experiment = assemble(resolve(run.saved_options(), {"trainer.devices": 1}))
    if "data.dataset" in changed(common["fingerprints"], experiment.fingerprints):
        raise InputError(f"The data of {run.path} has changed, so its scaling cannot be found.")
    return experiment.preprocessing


def _test_figures(test: dict[str, Any] | None, node: int | str) -> dict[str, float]:
    if test is None:
        return {}
    if node == "server":
        own = (name for name in test["metrics"] if name.startswith("server_"))
        return {name.removeprefix("server_"): test["metrics"][name] for name in own}
    return {n: row[node] for n, row in test["per_node"].items() if not n.startswith("held_out_")}


def _left_out(model: nn.Module, trained: set[str], common: dict[str, Any]) -> list[str]:
    """Buffers that are not persistent, and plain attributes that a callback has set."""
    buffers = dict(model.named_buffers()).keys() - model.state_dict().keys()
    values = common["callbacks"].get("LearnerAttributes", {}).get("changed", {})
    attributes = [f"{place}.{name}" for place, name in values if place.startswith("network")]
    return sorted(buffers & trained) + attributes
