# Tracking under impairments and with other recipes, each beside its error-free twin.
base:
  data.dataset: mnist
  test_every: 50
  radio.num_antennas: 1
  aggregator: Tracking
variants:
  plain: {}
  papers-energy: {radio.node_power_dbw: -6}
  channel-error: {radio.csi_error: 0.1}
  dropout: {radio.dropout: 0.3}
  packed: {aggregator.pack: true}
  error-free: {aggregator: ErrorFree}
  cosine: {model.lr: 0.03, model.schedule: cosine, model.schedule_rounds: 50}
  cosine-error-free:
    {model.lr: 0.03, model.schedule: cosine, model.schedule_rounds: 50, aggregator: ErrorFree}
  fast: {model.lr: 0.1}
  fast-error-free: {model.lr: 0.1, aggregator: ErrorFree}
  server-momentum: {model.lr: 0.005, server: momentum}
  node-momentum: {model.lr: 0.005, model.momentum: 0.9}
  momentum-error-free: {model.lr: 0.005, server: momentum, aggregator: ErrorFree}
  server-adam: {model.lr: 0.001, server: adam}
  node-adam: {model.lr: 0.001, model.optimizer: adam}
  adam-error-free: {model.lr: 0.001, server: adam, aggregator: ErrorFree}
seeds: 3
