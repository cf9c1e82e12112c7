format_version: 1
seed: 0
rounds: 4
data:
  num_nodes: 5
radio:
  num_antennas: 2
  server_power_dbw: 10.0
  node_power_dbw: 0.0
  server_noise_dbw: -50.0
  node_noise_dbw: -50.0
  csi_error: 0.0
  dropout: 0.0
  server_power_dbm: null
  node_power_dbm: null
  server_noise_dbm: null
  node_noise_dbm: null
  bandwidth_hz: null
  server_noise_figure_db: null
  node_noise_figure_db: null
  num_subcarriers: 3
  cyclic_prefix_samples: null
  timing_offset_samples: 0.0
  phase_error_deg: 0.0
channel:
  class_path: Multipath
  init_args:
    delay_spread_samples: null
    delay_spread_ns: null
    k_factor: 0.0
    line_of_sight: ones
    array_axis: null
    antenna_spacing_wavelengths: null
    correlation: 0.0
    reciprocal: false
    server_position:
    - -50.0
    - 0.0
    - 10.0
    area:
    - 0.0
    - 20.0
    - -10.0
    - 10.0
    positions: null
    reference_loss_db: 30.0
    path_loss_exponent: 2.2
    radius_m: null
    inner_radius_m: 0.0
    shadowing_db: 0.0
design:
  class_path: EnergyBudget
  init_args:
    budget_w: 0.1
    tradeoff: 5.0
solver:
  class_path: sca
  init_args:
    starts: null
