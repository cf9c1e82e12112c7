# Every scheme, tuned, on the same channels. docs/benchmark.md has the results.
# airfl sweep configs/studies/benchmark.yaml --out runs/benchmark
variants:
  # Add yours in one line, such as:
  # Mine: {design: "examples/my_design.py:BestHalf"}
  UniformForcing: {}
  Tracking: {aggregator: Tracking}
  ErrorFree: {aggregator: ErrorFree}
  FadeAware: {design: FadeAware}
  PowerControl: {design: PowerControl, tune: {model.lr: [0.03, 0.1, 0.3, 1]}}
  TruncatedInversion: {design: TruncatedInversion, tune: {design.threshold: [0.2, 0.5]}}
  BroadbandTruncation: {design: BroadbandTruncation, tune: {design.threshold: [0.1, 0.5]}}
  DeviceSelection: {design: DeviceSelection, tune: {design.target_mse: [0.01, 0.05]}}
  ErrorMemory: {aggregator: ErrorMemory, tune: {aggregator.threshold: [0.1, 0.2]}}
  EnergyBudget: {design: EnergyBudget}
  UplinkOnly: {design: UplinkOnly}
  Blind: {aggregator: Blind}
  model broadcast: {downlink: model}
  topk: {codec: topk}
  randk: {codec: randk}
  projection: {codec: projection}
  Compressed: {aggregator: Compressed}
  LowRank: {aggregator: LowRank}
  PowerSGD: {aggregator: PowerSGD}
  sign: {codec: sign, tune: {model.lr: &sign_rates [0.0003, 0.001, 0.003, 0.01]}}
  OneBit: {aggregator: OneBit, tune: {model.lr: *sign_rates, aggregator.threshold: [null, 0.1, 0.5]}}
  EnergyVote:
    aggregator: EnergyVote
    tune:
      model.lr: *sign_rates
      aggregator.invert_path_loss: [false, true]
      aggregator.absent_below: [0, 0.05]
      aggregator.full_vote_at: [0, 1]
  Private: {aggregator: Private, model.clip_norm: 1, skip: broadband cell}  # It needs a flat link.
  resync: {resync_every: 10}
  Digital: {aggregator: Digital}
  IdealDownlink: {aggregator: IdealDownlink}
settings:
  one antenna: {radio.num_antennas: 1}
  four antennas: {radio.num_antennas: 4}
  # Nodes from 18 to 100 m away, the far ones with the high digits.
  unequal path loss:
    radio.num_antennas: 4
    channel.positions: [
      [-35.0, 0, 0], [-33.4, 0, 0], [-31.7, 0, 0], [-29.8, 0, 0], [-27.6, 0, 0],
      [-25.3, 0, 0], [-22.7, 0, 0], [-19.8, 0, 0], [-16.7, 0, 0], [-13.2, 0, 0],
      [-9.3, 0, 0], [-5.0, 0, 0], [-0.3, 0, 0], [4.9, 0, 0], [10.7, 0, 0],
      [17.1, 0, 0], [24.1, 0, 0], [31.9, 0, 0], [40.5, 0, 0], [50.0, 0, 0]]
  # configs/channels/urban-cell.yaml, with one antenna and echoes.
  broadband cell:
    channel: Multipath
    channel.delay_spread_ns: 500
    channel.server_position: [0, 0, 25]
    channel.radius_m: 250
    channel.inner_radius_m: 35
    channel.reference_loss_db: 15.3
    channel.path_loss_exponent: 3.76
    channel.shadowing_db: 8
    radio.num_antennas: 1
    radio.num_subcarriers: 16
    radio.cyclic_prefix_samples: 4
    radio.bandwidth_hz: 1000000
    radio.server_power_dbm: 43
    radio.node_power_dbm: 23
    radio.server_noise_figure_db: 5
    radio.node_noise_figure_db: 9
base:
  data.dataset: mnist
  data.batch_size: 64
  test_every: 50
# From 0.3, even error-free training oscillates.
tune:
  model.lr: [0.003, 0.01, 0.03, 0.1, 0.2]
tuning: {seeds: 1}
seeds: 5
baseline: Tracking
