# LowRank and its rivals on the perceptron, with pilots and control paid. docs/lowrank.md has the results.
# airfl sweep configs/studies/lowrank.yaml --out runs/lowrank
base:
  data.dataset: mnist
  data.batch_size: 64
  model.network: mlp
  rounds: 200
  test_every: 200
  # configs/channels/urban-cell.yaml, with one antenna.
  channel: Rayleigh
  channel.server_position: [0, 0, 25]
  channel.radius_m: 250
  channel.inner_radius_m: 35
  channel.reference_loss_db: 15.3
  channel.path_loss_exponent: 3.76
  channel.shadowing_db: 8
  radio.bandwidth_hz: 1000000
  radio.server_power_dbm: 43
  radio.node_power_dbm: 23
  radio.server_noise_figure_db: 5
  radio.node_noise_figure_db: 9
  radio.num_antennas: 1
  radio.pilots: 4
  radio.control_bits: 16
  aggregator.pack: true
tune:
  model.lr: [0.2, 0.3, 0.4, 0.5]
tuning: {seeds: 1}
seeds: 5
baseline: ErrorFree
variants:
  ErrorFree: {aggregator: ErrorFree, tune: {model.lr: [0.3, 0.5, 0.7]}}
  LowRank: {aggregator: LowRank}
  LowRank with 3 bits: {aggregator: LowRank, aggregator.bits: 3, tune: {model.lr: [0.3, 0.4, 0.5]}}
  PowerSGD: {aggregator: PowerSGD}
  LowRank with 3 bits at a lower rate: {aggregator: LowRank, aggregator.bits: 3, model.lr: 0.3}
  LowRank at -17 dBm:
    aggregator: LowRank
    aggregator.rank: 4
    aggregator.extra: 3
    aggregator.reports: false
    radio.node_power_dbm: -17
    tune: {model.lr: [0.1, 0.2, 0.3, 0.4]}
