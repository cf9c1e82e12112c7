"""Where a run's nodes stand, and which labels they hold."""

from typing import Any

import numpy as np
import pandas as pd

from airfl_lightning.core.errors import InputError
from airfl_lightning.options import build, resolve
from airfl_lightning.options.sections import owner
from airfl_lightning.run.folder import RunFolder
from airfl_lightning.run.source_copy import recorded_code
from airfl_lightning.studies.figures.canvas import Gallery
from airfl_lightning.wireless import CHANNELS
from airfl_lightning.wireless.channels import Band, Channels
from airfl_lightning.wireless.channels.base import checked_subcarriers
from airfl_lightning.wireless.channels.phases import PHASES


def run_channels(folder: RunFolder, trust_code: bool = False) -> Channels | None:
    """A run's first channels, from its config; None if its aggregator uses none."""
    saved = folder.saved_options()
    section = {name: value for name, value in saved.items() if owner(name) == "channel"}
    if not section:
        return None
    for name, built_in in (("channel", CHANNELS), ("channel.phases", PHASES)):
        if name in section and str(section[name]) not in built_in and not trust_code:
            raise InputError(
                f"drawing it would run the code of --{name} {section[name]}. "
                "If you trust this folder, add --trust_code."
            )
    antennas = saved.get("radio.num_antennas", 1)
    band = Band(saved.get("radio.num_subcarriers", 1), saved.get("radio.bandwidth_hz"))
    nodes, seed = saved["data.num_nodes"], saved["seed"]
    with recorded_code(folder, section, folder.read_summary().get("fingerprints", {}), trust_code):
        model = build(resolve(section, prefixes=["channel"]) | {"seed": seed}, "channel")
        return checked_subcarriers(model, nodes, antennas, seed, 1, band)[0]


def draw_placement(gallery: Gallery, folder: RunFolder, trust_code: bool, note: str = "") -> None:
    """Draw the server and the nodes from above, or remark why that cannot be done."""
    try:
        channels = run_channels(folder, trust_code)
    except InputError as error:  # A channel file may have moved since; the curves need none.
        gallery.remarks.append(f"No placement: {error}")
        return
    if channels is None or channels.positions is None:
        gallery.remarks.append("No placement: the run has no node positions.")
        return
    numbers = pd.DataFrame(channels.positions, columns=["x_m", "y_m", "z_m"])
    numbers.insert(0, "station", [f"node {node}" for node in numbers.index])
    server = channels.server_position
    if server is not None:
        numbers.loc[len(numbers)] = ["server", *server]
    with gallery.draw("placement", numbers, note, height_inches=1.8) as canvas:
        axes, (x, y, _) = canvas.axes, channels.positions.T
        size = 4 if len(x) <= 100 else 1.5
        (canvas.entries["Edge nodes"],) = axes.plot(x, y, "o", c="#0072b2", mfc="white", ms=size)
        if server is not None:
            label = f"Server, {server[2]:g} m high"
            (canvas.entries[label],) = axes.plot(*server[:2], "k^", markersize=7)
        axes.set(xlabel="x (m)", ylabel="y (m)")
        axes.set_aspect("equal", adjustable="datalim")
        axes.grid()


def draw_label_mix(gallery: Gallery, summary: dict[str, Any], note: str = "") -> None:
    """Draw each node's samples by class, or remark why that cannot be done."""
    if not summary.get("label_counts"):
        gallery.remarks.append("No label mix: the run has no classes, or no summary.json.")
        return
    counts = np.array(summary["label_counts"])
    node, label = np.indices(counts.shape).reshape(2, -1)
    numbers = pd.DataFrame({"node": node, "label": label, "samples": counts.ravel()})
    with gallery.draw("label_mix", numbers, note, height_inches=2.0) as canvas:
        axes, edges = canvas.axes, (np.arange(size + 1) - 0.5 for size in counts.shape)
        mesh = axes.pcolormesh(*edges, counts.T, cmap="Blues", vmin=0, rasterized=counts.size > 5e3)
        canvas.figure.colorbar(mesh, label="Training samples")
        axes.set(xlabel="Node", ylabel="Class")
        axes.locator_params(integer=True, min_n_ticks=1)
