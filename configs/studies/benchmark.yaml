# The built-in schemes, tuned, on the same channels and at equal airtime. docs/benchmark.md has the results.
# airfl sweep configs/studies/benchmark.yaml --out runs/benchmark
base:
  data.dataset: mnist
  data.batch_size: 64
  until.channel_uses: 784000  # 50 rounds of the paper's design, without pilots or control
  rounds: 1000
  test_every: 1000
settings:
  one antenna: {radio.num_antennas: 1}
  four antennas: {radio.num_antennas: 4}
  four paid: {radio.num_antennas: 4, radio.pilots: 800, radio.control_bits: 16}
  # Both links are about 20 dB stronger than the paper's, on which one antenna cannot afford its control.
  paid: &paid
    radio.num_antennas: 1
    radio.uplink_snr_db: 0
    radio.downlink_snr_db: 10
    radio.pilots: 50
    radio.control_bits: 16
  iid: {<<: *paid, data.partition: iid}
  mlp: {<<: *paid, model.network: mlp, model.network.width: 16, until.channel_uses: 1273000}
  cohort: {<<: *paid, data.num_nodes: 100, sampler: uniform, sampler.size: 20}
  # configs/channels/urban-cell.yaml, with one antenna and a tenth of the airtime.
  cell:
    channel: Rayleigh
    channel.server_position: [0, 0, 25]
    channel.radius_m: 250
    channel.inner_radius_m: 35
    channel.reference_loss_db: 15.3
    channel.path_loss_exponent: 3.76
    channel.shadowing_db: 8
    radio.num_antennas: 1
    radio.bandwidth_hz: 1000000
    radio.server_power_dbm: 43
    radio.node_power_dbm: 23
    radio.server_noise_figure_db: 5
    radio.node_noise_figure_db: 9
    radio.pilots: 4
    radio.control_bits: 16
    aggregator.pack: true
    until.channel_uses: 78400
tune:
  model.lr: [0.01, 0.03, 0.1, 0.2, 0.4, 0.8]
tuning: {seeds: 2}
seeds: 5
baseline: Tracking
variants:
  # Add yours in one line, such as:
  # Mine: {design: "examples/my_design.py:BestHalf"}

  # Uplinks with the tracking downlink, which a sampler refuses.
  Tracking: {aggregator: Tracking, skip: cohort, tune: {model.lr: &high [0.03, 0.1, 0.2, 0.4, 0.8]}}
  FadeAware + tracking: {design: FadeAware, downlink: tracking, skip: [cohort, cell], tune: {model.lr: [0.03, 0.1, 0.2, 0.4, 0.8, 1.6]}}
  PowerControl + tracking:
    design: PowerControl
    downlink: tracking
    skip: [cohort, cell]
    tune: {model.lr: [0.1, 0.2, 0.4, 0.8, 1.6, 3.2, 6.4]}
  UniformForcing + tracking:
    downlink: tracking
    skip: &three [four antennas, iid, mlp, cohort, cell]
    tune: {model.lr: &wide [0.003, 0.01, 0.03, 0.1, 0.2, 0.4]}
  Blind + tracking: {aggregator: Blind, downlink: tracking, skip: *three}
  ErrorMemory + tracking:
    aggregator: ErrorMemory
    downlink: tracking
    skip: &two [four antennas, four paid, iid, mlp, cohort, cell]
    tune: {model.lr: [0.01, 0.03, 0.1, 0.2, 0.4, 0.8], aggregator.threshold: [0.01, 0.03, 0.1, 0.3, 0.6]}
  BroadbandTruncation + tracking:
    design: BroadbandTruncation
    downlink: tracking
    skip: *two
    tune: {model.lr: [0.01, 0.03, 0.1, 0.2, 0.4, 0.8], design.threshold: [0.01, 0.05, 0.2, 0.5]}
  TruncatedInversion + tracking:
    design: TruncatedInversion
    downlink: tracking
    skip: &only_paid [one antenna, four antennas, four paid, iid, mlp, cohort, cell]
    tune: {model.lr: &middle [0.1, 0.2, 0.4], design.threshold: &thresholds [0.01, 0.05, 0.2]}
  DeviceSelection + tracking:
    design: DeviceSelection
    downlink: tracking
    skip: &only_four_paid [one antenna, four antennas, paid, iid, mlp, cohort, cell]
    tune: {model.lr: *middle, design.target_mse: &targets [0.003, 0.03, 0.3]}

  # The same uplinks with the paper's relay, or with their preset's downlink.
  UniformForcing: {tune: {model.lr: [0.001, 0.003, 0.01, 0.03, 0.1, 0.2, 0.4, 0.8]}}
  CarryOver: {design: CarryOver, skip: &with_cohort [four antennas, four paid, iid, mlp, cell], tune: {model.lr: *wide}}
  FadeAware: {design: FadeAware, skip: [four antennas, four paid, iid, mlp, cell], tune: {model.lr: [0.01, 0.03, 0.1, 0.2, 0.4]}}
  PowerControl: {design: PowerControl, skip: [four antennas, iid, cell], tune: {model.lr: *high}}
  Blind: {aggregator: Blind, skip: *with_cohort, tune: {model.lr: *wide}}
  ErrorMemory:
    aggregator: ErrorMemory
    skip: *only_paid
    tune: {model.lr: &lower [0.03, 0.1, 0.2], aggregator.threshold: [0.003, 0.01, 0.03, 0.1, 0.3]}
  BroadbandTruncation: {design: BroadbandTruncation, skip: *only_paid, tune: {model.lr: *lower, design.threshold: *thresholds}}
  TruncatedInversion: {design: TruncatedInversion, skip: *only_paid, tune: {model.lr: *lower, design.threshold: *thresholds}}
  DeviceSelection: {design: DeviceSelection, skip: *only_four_paid, tune: {model.lr: &lowest [0.01, 0.03, 0.1, 0.2], design.target_mse: *targets}}
  EnergyBudget: {design: EnergyBudget, skip: *only_four_paid, tune: {model.lr: *lowest}}
  UplinkOnly: {design: UplinkOnly, skip: *only_four_paid, tune: {model.lr: *lowest}}
  Private: {aggregator: Private, model.clip_norm: 1, skip: *only_four_paid}

  # Votes.
  sign: {codec: sign, skip: &only_iid [one antenna, four antennas, four paid, paid, mlp, cohort, cell], tune: {model.lr: &steps [0.001, 0.003, 0.01]}}
  OneBit:
    aggregator: OneBit
    skip: *only_iid
    tune: {model.lr: [0.0005, 0.0015, 0.005], aggregator.threshold: [null, 0.005, 0.03, 0.2, 0.8]}
  EnergyVote:
    aggregator: EnergyVote
    skip: [one antenna, four antennas, four paid, mlp, cohort, cell]
    tune: {model.lr: *steps, aggregator.full_vote_at: [0, 0.03, 1, 3]}

  # Compression.
  LowRank: {aggregator: LowRank, skip: &short [one antenna, four antennas, four paid, iid, mlp, cohort], tune: {model.lr: &low [0.03, 0.1, 0.2, 0.4]}}
  PowerSGD: {aggregator: PowerSGD, skip: &only_cell [one antenna, four antennas, four paid, paid, iid, mlp, cohort], tune: {model.lr: *low}}
  randk: {codec: randk, skip: *only_cell, tune: {model.lr: *low}}
  projection: {codec: projection, skip: *only_cell, tune: {model.lr: *low}}
  topk: {codec: topk, skip: *only_cell, tune: {model.lr: *low}}
  Compressed: {aggregator: Compressed, skip: *only_cell, tune: {model.lr: *low}}

  # References. ErrorFree takes no airtime, so it gets 50 rounds.
  Digital: {aggregator: Digital, skip: *short, tune: {model.lr: *middle}}
  IdealDownlink: {aggregator: IdealDownlink, skip: *only_four_paid, tune: {model.lr: *low}}
  ErrorFree: {aggregator: ErrorFree, rounds: 50, skip: cell, tune: {model.lr: *high}}
