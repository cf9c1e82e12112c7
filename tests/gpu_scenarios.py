"""The options of small runs that between them use every preset, attack and rule on a GPU."""

from airfl_lightning.aggregation import AGGREGATORS

_ROBUST = {"aggregator": "Robust", "aggregator.groups": 5, "attack.count": 1, "data.batch_size": 4}
_COHORT = {"sampler": "uniform", "sampler.size": 3, "data.batch_size": 4}
_SCAFFOLD = {"local": "scaffold", "model.local_steps": 2, "data.batch_size": 4}
_JAMMER = {"attack": "jammer", "attack.position": [-45, 0, 0], "attack.power_dbw": 10}

SCENARIOS = {name: {"aggregator": name} for name in AGGREGATORS} | {
    "Private": {"aggregator": "Private", "model.clip_norm": 1.0},
    "Robust": _ROBUST | {"attack": "flip"},
    "trimmed_mean": _ROBUST | {"rule": "trimmed_mean", "attack": "gaussian"},
    "geometric_median": _ROBUST | {"rule": "geometric_median", "attack": "little"},
    "krum": _ROBUST | {"rule": "krum", "attack": "inner_product"},
    "trust": _ROBUST | {"rule": "trust", "attack": "labels", "data.trusted": 10},
    "false_mean": {"attack": "false_mean", "attack.count": 1, "downlink": "model"},
    "jammer": _JAMMER | {"channel": "Multipath", "radio.num_subcarriers": 2},
    "cohort": _COHORT | {"codec": "topk", "data.node_holdout": 0.2, "model.optimizer": "adam"},
    "scaffold": _SCAFFOLD | {"model.momentum": 0.5},
    "cohort_scaffold": _COHORT | _SCAFFOLD,
    "pilots_and_control": {"aggregator": "Tracking", "radio.pilots": 200, "radio.control_bits": 16},
    "constellation": {"uplink": "constellation", "server": "adam", "downlink": "analog"},
    "codebook": {"uplink": "codebook", "downlink": "analog"},
    "unequal_shards": {"data.partition": "dirichlet", "data.batch_size": 16, "data.random_crop": 1},
    "cnn_fedprox": {"model.network": "cnn", "model.local_steps": 2, "model.proximal": 0.1},
}
