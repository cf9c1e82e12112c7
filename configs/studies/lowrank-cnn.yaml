# LowRank on the CNN and Fashion-MNIST, in the cell of lowrank.yaml. docs/lowrank.md has the results.
# airfl sweep configs/studies/lowrank-cnn.yaml --out runs/lowrank-cnn
base:
  data.dataset: fashion-mnist
  data.batch_size: 64
  model.network: cnn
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
  model.lr: [0.1, 0.2, 0.3]
tuning: {seeds: 1}
seeds: 5
baseline: ErrorFree
variants:
  ErrorFree: {aggregator: ErrorFree}
  LowRank with 3 bits: {aggregator: LowRank, aggregator.bits: 3}
