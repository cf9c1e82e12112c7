# Tracking with one antenna, under impairments and with other ways to learn.
base:
  data.dataset: mnist
  test_every: 50
  radio.num_antennas: 1
settings:
  plain: {}
  less energy: {radio.node_power_dbw: -7}
  less energy with four antennas: {radio.node_power_dbw: -1, radio.num_antennas: 4}
  channel error: {radio.csi_error: 0.1}
  dropout: {radio.dropout: 0.3}
  packed: {aggregator.pack: true}
  cosine: {model.lr: 0.03, model.schedule: cosine, model.schedule_rounds: 50}
  fast: {model.lr: 0.1}
  server momentum: {model.lr: 0.005, server: momentum}
  node momentum: {model.lr: 0.005, model.momentum: 0.9}
  server adam: {model.lr: 0.001, server: adam}
  node adam: {model.lr: 0.001, model.optimizer: adam}
variants:
  tracking: {aggregator: Tracking}
  error-free: {aggregator: ErrorFree}
seeds: 3
baseline: error-free
