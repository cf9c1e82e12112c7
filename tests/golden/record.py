"""Records the metrics that released seeds must keep giving: python tests/golden/record.py

Only cases that `metrics.csv` lacks are added. Never record a case again.
"""

import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from airfl_lightning.run import train

HERE = Path(__file__).parent
DESIGNS = {
    "UniformForcing": {},
    "FadeAware": {},
    "TruncatedInversion": {"design.threshold": 0.6},
    "PowerControl": {},
    "DeviceSelection": {"design.target_mse": 0.02},
    "UplinkOnly": {},
}
PACK = {"aggregator.pack": True}
CSI = {"radio.csi_error": 0.05}
DROPOUT = {"radio.dropout": 0.3}
RESYNC = {"resync_every": 2, "model.momentum": 0.5}
SINGLE = {"trainer.precision": "32-true"}
RANKS = {"trainer.devices": 2}
BANDS = {"channel": "Multipath", "radio.num_subcarriers": 4}
SURFACE = {"channel": "Surface", "data.dataset": "mnist-sample", "data.num_nodes": 5}
SCHEMES = [
    *({"aggregator": name} for name in ("Tracking", "Compressed", "OneBit", "EnergyVote", "Blind")),
    *({"design": name} for name in ("FadeAware", "EnergyBudget", "BroadbandTruncation")),
    {"aggregator": "ErrorMemory", "aggregator.threshold": 0.8},
    {"aggregator": "Private", "model.clip_norm": 1.0, "data.standardise": False},
    {"aggregator": "IdealDownlink", "radio.num_antennas": 2},
    {"downlink": "model"},
    {"server": "momentum", "downlink": "analog"},
]


def cases():
    for design, options in DESIGNS.items():
        for more in ({}, PACK, CSI, DROPOUT, RESYNC, PACK | CSI | DROPOUT | RESYNC | SINGLE):
            yield {"design": design} | options | more
        for more in ({}, PACK | CSI | DROPOUT):
            yield {"aggregator": "IdealDownlink", "design": design} | options | more
    for more in ({}, CSI, DROPOUT, {"aggregator.bits": 2} | CSI | DROPOUT | RANKS):
        yield {"aggregator": "Digital"} | more
    yield {"aggregator": "ErrorFree"}
    yield {"aggregator": "ErrorFree"} | RANKS
    yield {"aggregator": "IdealDownlink"} | DROPOUT | RANKS
    yield {"design": "FadeAware"} | PACK | CSI | DROPOUT | RESYNC | RANKS
    yield {"resync_every": 2, "model.optimizer": "adam", "model.network": "mlp"}
    yield {"radio.num_antennas": 1, "design": "FadeAware"}
    for aggregator in ("AirComp", "IdealDownlink", "Digital"):  # Several blocks of columns.
        yield {"aggregator": aggregator, "data.dataset": "mnist-sample", "data.num_nodes": 20}
    yield from staged_cases()


def staged_cases():
    for scheme in SCHEMES:
        for more in ({}, CSI | DROPOUT, BANDS, BANDS | CSI | DROPOUT | PACK):
            if "Private" not in scheme.values() or "channel" not in more:
                yield scheme | more
    for codec in ("topk", "randk", "sign", "projection", "amp"):
        yield {"codec": codec}
        yield {"codec": codec, "uplink": "digital", "downlink": "digital"} | BANDS
    yield {"codec": "randk", "codec.memory": True} | RESYNC | BANDS
    yield {"codec": "projection", "server": "adam", "downlink": "analog"}
    yield {"uplink": "energy", "downlink": "ideal"} | BANDS
    yield {"uplink": "ideal", "downlink": "analog"} | BANDS
    yield {"radio.num_subcarriers": 64}  # Equal ones, and more than there are weights.
    yield BANDS | {"radio.timing_offset_samples": 0.3, "radio.phase_error_deg": 5.0} | RESYNC
    yield {"aggregator": "Tracking", "model.schedule": "cosine", "model.schedule_rounds": 5}
    yield {"aggregator": "Tracking", "codec": "topk"} | BANDS | RANKS
    yield {"aggregator": "Tracking"} | BANDS | SINGLE
    for more in ({}, CSI | DROPOUT, {"aggregator": "Tracking"}):
        yield SURFACE | more
    for scheme in ({}, {"aggregator": "Tracking"} | PACK):  # Several blocks of columns.
        wide = {"data.dataset": "mnist-sample", "data.num_nodes": 20, "radio.num_subcarriers": 2}
        yield scheme | BANDS | wide


def run(case, folder):
    """A case's metrics. The data has 63 weights, so that packing leaves half a symbol."""
    rng = np.random.default_rng(0)
    centres, arrays = rng.normal(size=(3, 21)), {}
    for split, count in (("train", 103), ("test", 60)):
        labels = np.arange(count) % 3
        features = centres[labels] + 2 * rng.normal(size=(count, 21))
        arrays |= {f"x_{split}": features.astype(np.float32), f"y_{split}": labels}
    np.savez(folder / "data.npz", **arrays)
    base = {"data.dataset": str(folder / "data.npz"), "data.num_nodes": 5, "rounds": 3, "seed": 7}
    base |= {"trainer.precision": "64-true", "out": folder / "run"}
    return pd.read_csv(train(base, case, quiet=True).folder / "metrics.csv")


if __name__ == "__main__":
    file = HERE / "metrics.csv"
    tables = [pd.read_csv(file)] if file.exists() else []
    known = set(tables[0].case) if tables else set()
    for case in cases():
        if (name := json.dumps(case)) not in known:
            with tempfile.TemporaryDirectory() as scratch:
                tables.append(run(case, Path(scratch))[1:].assign(case=name))
    pd.concat(tables).to_csv(file, index=False, float_format="%.10g")
