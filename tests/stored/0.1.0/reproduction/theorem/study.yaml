format_version: 1
base:
  rounds: 150
  data.dataset: airfl_lightning.studies.theorem.dataset.quadratic_data
  data.dataset_args:
    num_nodes: 20
    samples: 100
    features: 20
    outputs: 10
    mu: 0.2
    rho: 2.0
    spread: 4.0
  data.partition: airfl_lightning.studies.theorem.dataset.InOrder
  data.num_nodes: 20
  data.standardise: false
  model.lr: 0.5
  model.network.zero_init: true
  trainer.precision: 64-true
  channel.area:
  - 10
  - 10
  - 0
  - 0
  radio.node_power_dbw: 15
  radio.server_power_dbw: 20
variants:
  ideal downlink:
    aggregator: IdealDownlink
  noisy downlink:
    aggregator: AirComp
  resynchronised:
    resync_every: 10
seeds:
- 0
