"""Stores folders that every later release must open: python tests/stored/record.py RELEASE

Run it at the released commit. Only what `RELEASE/` lacks is added; never record a folder again.
Beside each run goes `NAME.csv`, the metrics of the same run with more rounds.
"""

import json
import os
import shutil
import sys
import tempfile
from pathlib import Path

import airfl_lightning as airfl
from airfl_lightning import aggregation, wireless
from airfl_lightning.__main__ import main
from airfl_lightning.options.python_object import as_text
from airfl_lightning.options.replayable import as_options
from airfl_lightning.options.sections import PLUGINS

STORED_ROUNDS, ALL_ROUNDS = 2, 4
BASE = {"data.dataset": "stored_code.blobs", "data.num_nodes": 5, "trainer.precision": "64-true"}
BANDS = {"channel": "Multipath", "radio.num_subcarriers": 3, "radio.num_antennas": 2}
RUNS = {
    "context-state": {
        "codec": "stored_code.Threshold",
        "server": "stored_code.Smooth",
        "design": "EnergyBudget",
        "downlink": "analog",
        "resync_every": 3,
    },
    "own-state": {"codec": "stored_code.Echo", "design": "stored_code.Turns"},
    "plain-aggregator": {"aggregator": "stored_code.Median"},
    "tracking": {"aggregator": "Tracking", "radio.dropout": 0.2},
    "two-ranks": {"codec": "topk", "downlink": "model", "trainer.devices": 2},
    "instance": {"aggregator": aggregation.OneBit(design=wireless.FadeAware())},
    "bands-tracking": BANDS | {"aggregator": "Tracking", "aggregator.pack": True},
    "bands-error-memory": BANDS | {"aggregator": "ErrorMemory", "aggregator.threshold": 0.7},
    "bands-model": BANDS | {"design": "stored_code.Turns", "downlink": "model"},
    "bands-own-link": BANDS | {"uplink": "stored_code.Inversion", "downlink": "analog"},
}
TUNED = {
    "base": BASE | {"rounds": STORED_ROUNDS},
    "seeds": 2,
    "tune": {"model.lr": [0.01, 0.1]},
    "variants": {"paper": {}, "mine": {"codec": "stored_code.Threshold"}},
}
DRAWS = {
    "draws": 4,
    "base": {"data.num_nodes": 5} | BANDS,
    "variants": {"paper": {}, "queue": {"design": "EnergyBudget"}},
}
REPRODUCE = ["--data.dataset", "stored_code.blobs", "--data.num_nodes", "4", "--workers", "1"]
#: Objects from Python. A stored run resumes only while the same call gives the same options.
INSTANCES = {
    "aggregator": [
        *(f"{k}(design=FadeAware())" for k in ("AirComp", "IdealDownlink", "Scheme", "Blind")),
        *("Compressed(design=FadeAware())", "Compressed(fraction=0.1)", "Private(clip_norm=1.0)"),
        *("Blind(invert_path_loss=True)", "ErrorMemory(threshold=0.05, channel=Multipath())"),
        *("Tracking(max_debt=5.0, channel=Multipath())", "Digital(bits=8)", "EnergyVote()"),
        "Digital(channel=Multipath()).configure(codecs='topk')",
        "EnergyVote().configure(downlink='ideal')",
    ],
    "channel": ["Surface(num_elements=41)", "Multipath()"],
}


def options_of_instances(calls):
    """By "OPTION CALL", the options that a folder would keep."""
    names = {k.__name__: k for plugin in PLUGINS.values() for k in plugin.built_in().values()}
    names["Scheme"] = aggregation.Scheme
    pairs = (call.split(" ", 1) for call in calls)
    return {f"{o} {call}": as_text(as_options({o: eval(call, names)})) for o, call in pairs}


if __name__ == "__main__":
    os.chdir(Path(__file__).parent)
    release = Path(sys.argv[1])
    for name, options in RUNS.items():
        if not (release / name).exists():
            airfl.train(BASE, options, rounds=STORED_ROUNDS, out=release / name, quiet=True)
            with tempfile.TemporaryDirectory() as scratch:
                airfl.train(BASE, options, rounds=ALL_ROUNDS, out=scratch, quiet=True)
                shutil.copy(Path(scratch, "metrics.csv"), release / f"{name}.csv")
    if not (file := release / "instances.json").exists():
        calls = [f"{option} {call}" for option in INSTANCES for call in INSTANCES[option]]
        stages = [
            (o, k.__name__)
            for o in ("codec", "uplink", "server", "downlink")
            for k in PLUGINS[o].built_in().values()
        ]
        calls += [f"{option} [{name}()]" for option, name in stages]  # A list keeps each whole.
        file.write_text(json.dumps(options_of_instances(calls), indent=1) + "\n")
    for name, study in {"tuned-study": TUNED, "draws-study": DRAWS}.items():
        if not (release / name).exists():
            airfl.sweep(study, release / name, workers=1)
    if not (release / "reproduction").exists():
        main(["reproduce", "--out", str(release / "reproduction"), "--seeds", "1", *REPRODUCE])
    for made_again in [*release.rglob(".lock"), *release.rglob("*.p[dn][fg]")]:
        made_again.unlink()
