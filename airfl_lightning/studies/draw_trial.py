"""The two jobs of a trial without training. Nothing here imports torch."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from airfl_lightning.core import limits
from airfl_lightning.core.errors import InputError, check_count
from airfl_lightning.core.files import write_text
from airfl_lightning.core.hidden_state import HiddenState
from airfl_lightning.core.seeding import seeded_globals
from airfl_lightning.core.version import __version__
from airfl_lightning.options import Options, build, naming_flags, resolve, to_yaml
from airfl_lightning.options.fingerprints import fingerprints
from airfl_lightning.options.object_checksum import object_checksums
from airfl_lightning.options.own_sources import own_sources
from airfl_lightning.options.sections import AGGREGATOR_PARTS, owner
from airfl_lightning.options.signatures import Argument
from airfl_lightning.run.corrections import REVISION, corrections_of_draws
from airfl_lightning.run.folder import RunFolder
from airfl_lightning.studies.draws import FIGURES, draw_errors
from airfl_lightning.studies.trials import Checked
from airfl_lightning.wireless import ChannelModel
from airfl_lightning.wireless.link import Conditions, check_link, draw_conditions

_NODES = "data.num_nodes"
_BANDWIDTH = "radio.bandwidth_hz"
_PAPER_NODES = 20
_PROBING_DRAWS = 16
_NOTICE = "No training: gradients are independent, with mean 0, variance 1 and equal weights."


def check(layers: Sequence[Options], seeds: Sequence[int], draws: int) -> list[Checked]:
    """Refuse a point that could not run with each of these seeds."""
    given = {name: value for layer in layers for name, value in layer.items()}
    num_nodes = Argument(int).convert(_NODES, given.pop(_NODES, _PAPER_NODES))
    check_count(f"--{_NODES}", num_nodes)
    limits.NODES.check(f"--{_NODES}", num_nodes)
    if str(aggregator := given.pop("aggregator", "AirComp")).lower() != "aircomp":
        raise InputError(
            f"--aggregator {aggregator} needs training: `draws` evaluates AirComp's error formula."
        )
    for name in (name for name in given if owner(name) not in AGGREGATOR_PARTS):
        raise InputError(
            f"--{name} has no effect in a study with `draws`, which takes --{_NODES} and the "
            f"options of {', '.join(AGGREGATOR_PARTS)}."
        )
    physical = resolve(
        *({name: v for name, v in layer.items() if name in given} for layer in layers),
        prefixes=AGGREGATOR_PARTS,
    )
    if physical["radio.control_bits"] is not None:
        raise InputError("--radio.control_bits needs training: `draws` sends no side information.")
    checked: list[Checked] = []
    with seeded_globals(0):  # So that each seeding inside need not save the generators again.
        for seed in seeds:
            options = {"seed": seed, "rounds": draws, _NODES: num_nodes, **physical}
            parts = {part: build(options, part) for part in AGGREGATOR_PARTS}
            with naming_flags(options):
                check_link(parts["radio"], parts["channel"], num_nodes, seed, draws)
            idle = () if checked or _needs_bandwidth(options, parts) else (_BANDWIDTH,)
            corrections = checked[0].corrections if checked else corrections_of_draws(options)
            checksums = _fingerprints(options, parts["channel"])
            checked.append(Checked(options, checksums, _NOTICE, corrections, idle))
    checked[0].sources.update(own_sources(*layers, options))
    return checked


def _needs_bandwidth(options: Options, parts: Options) -> bool:
    """Draws have no airtime, so a bandwidth matters only if it sets the noise or the channels."""
    if options[_BANDWIDTH] is None:
        return False
    first_draw = options[_NODES], options["seed"], 1
    try:
        radio = build(options | {_BANDWIDTH: None, "radio.cyclic_prefix_samples": None}, "radio")
        without = draw_conditions(radio, build(options, "channel"), *first_draw)
    except Exception:  # A user's channel model can fail in any way without one.
        return True
    drawn = draw_conditions(parts["radio"], parts["channel"], *first_draw)
    return _checksums(drawn) != _checksums(without)


def run(options: Options, path: Path) -> bool:
    """Write a trial's folder, with a draw as a round. A broken one starts again."""
    folder = RunFolder(path)
    parts = {part: build(options, part) for part in AGGREGATOR_PARTS}
    checksums = _fingerprints(options, parts["channel"])
    errors: list[float] = []
    logged: list[dict[str, float]] = []
    nodes, seed, draws = options[_NODES], options["seed"], options["rounds"]
    hidden = HiddenState(parts, "the design or channel", "Keep it in context.state.")
    with hidden, folder.locked(), naming_flags(options):
        folder.summary.unlink(missing_ok=True)
        write_text(folder.config, to_yaml(options))
        # Inside this seeding, each draw need not save the generators again.
        with folder.metrics.open("w", encoding="utf-8", newline="") as file, seeded_globals(seed):
            file.write(",".join(("round", *FIGURES)) + "\n")
            for figures, logs in draw_errors(nodes, seed, draws, **parts):
                errors.append(figures[FIGURES.index("mse")])
                logged.append(logs)
                file.write(",".join(map(repr, (len(errors), *figures))) + "\n")
        probes = min(draws, _PROBING_DRAWS)
        hidden.check(parts, lambda twins: list(draw_errors(nodes, seed, probes, **twins)))
        _add_columns(folder.metrics, logged)
        summary = {
            "format_version": 1,
            "status": "finished",
            "round": len(errors),
            "rounds": options["rounds"],
            "median_mse": float(np.median(errors)),
            "last_round": dict(zip(FIGURES, figures, strict=True)) | logged[-1],
            "fingerprints": checksums,
            "results_revision": REVISION,
            "versions": {"airfl-lightning": __version__, "numpy": np.__version__},
        }
        folder.write_summary(summary)
    return True


def _add_columns(file: Path, logged: list[dict[str, float]]) -> None:
    """A design's own figures, whose names are known only after the last draw."""
    if names := sorted({name for row in logged for name in row}):
        cells = [names, *([repr(row[n]) if n in row else "" for n in names] for row in logged)]
        lines = zip(file.read_text(encoding="utf-8").splitlines(), cells, strict=True)
        write_text(file, "".join(",".join([line, *more]) + "\n" for line, more in lines))


def _fingerprints(options: Options, channel: ChannelModel) -> dict[str, str]:
    return fingerprints(options, {"channel": channel.fingerprint()})


def _checksums(conditions: Conditions) -> object:
    return object_checksums((conditions.link.bands, conditions.oracle.bands))
