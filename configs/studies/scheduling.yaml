# Scheduling policies: 20 of 1,000 nodes with unlike data and speeds, in an urban cell.
base:
  data.dataset: mnist
  data.num_nodes: 1000
  data.partition: dirichlet
  data.partition.alpha: 0.1
  data.node_holdout: 0.2
  rounds: 60
  test_every: 10
  model.schedule: cosine
  model.schedule_rounds: 60
  sampler: uniform
  sampler.size: 20
  downlink: digital
  downlink.bits: 8
  channel: Rayleigh
  channel.server_position: [0, 0, 25]
  channel.radius_m: 500
  channel.inner_radius_m: 35
  channel.reference_loss_db: 15.3
  channel.path_loss_exponent: 3.76
  channel.shadowing_db: 8
  radio.num_antennas: 1
  radio.bandwidth_hz: 1000000
  radio.server_power_dbm: 43
  radio.node_power_dbm: 0
  radio.server_noise_figure_db: 5
  radio.node_noise_figure_db: 9
  compute.cycles_per_sample: 1000000
  compute.spread: 1
variants:
  uniform: {}
  size: {sampler: size}
  age: {sampler: age}
  best-channel: {sampler: channel}
  relative-channel: {sampler: channel, sampler.relative: true}
  deadline: {compute.deadline_s: 0.1}
  semi-async: {compute.deadline_s: 0.1, compute.staleness: 0.5}
tune:
  model.lr: [0.03, 0.1, 0.3, 1, 3]
tuning: {seeds: 1}
seeds: 5
baseline: uniform
