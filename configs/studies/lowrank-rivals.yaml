# Compressing schemes on one seed, in the setting of lowrank.yaml. docs/lowrank.md has the figure.
# airfl sweep configs/studies/lowrank-rivals.yaml --out runs/lowrank-rivals
base:
  data.dataset: mnist
  data.batch_size: 64
  model.network: mlp
  rounds: 200
  test_every: 200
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
seeds: 1
baseline: ErrorFree
variants:
  ErrorFree: {aggregator: ErrorFree, tune: {model.lr: [0.3, 0.5, 0.7]}}
  LowRank: {aggregator: LowRank}
  PowerSGD: {aggregator: PowerSGD, model.lr: 0.3}
  randk: {codec: randk, codec.fraction: 0.02, codec.memory: true, tune: {model.lr: &low [0.1, 0.2, 0.4]}}
  projection: {codec: projection, codec.ratio: 0.02, codec.memory: true, tune: {model.lr: *low}}
  digital topk:
    codec: topk
    codec.fraction: 0.01
    uplink: digital
    downlink: digital
    tune: {model.lr: [0.3, 0.5]}
