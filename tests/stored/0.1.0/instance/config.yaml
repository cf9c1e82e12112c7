# The config only names the Python objects given as aggregator: to replay or resume it, pass them
# again.
format_version: 1
seed: 0
rounds: 2
test_every: 1
resync_every: null
checkpoint_every: null
checkpoint_minutes: 5.0
export_channels: false
test_samples: null
data:
  dataset: stored_code.blobs
  dir: null
  download: true
  num_nodes: 5
  batch_size: null
  standardise: true
  dataset_args: null
  validation: null
  input_kind: auto
  channel_axis: auto
  task: auto
  label: null
  features: null
  ignore: null
  user: null
  pool_users: false
  test_share: null
  header: null
  decimal: auto
  image_size: null
  partition:
    class_path: shards
    init_args:
      per_node: 1
model:
  lr: 0.01
  optimizer: sgd
  momentum: 0.0
  schedule: constant
  schedule_rounds: null
  local_steps: 1
  clip_norm: null
  execution: auto
  loss: null
  loss_args: null
  proximal: 0.0
  penalty: null
  penalty_args: null
  network:
    class_path: linear
    init_args:
      zero_init: false
aggregator: <python airfl_lightning.aggregation.presets.votes.OneBit 3c000155d36d>
radio:
  num_antennas: 4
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
  num_subcarriers: 1
  cyclic_prefix_samples: null
  timing_offset_samples: 0.0
  phase_error_deg: 0.0
channel:
  class_path: Rician
  init_args:
    k_factor: 1.0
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
solver:
  class_path: sca
  init_args:
    starts: null
trainer:
  accelerator: cpu
  devices: 1
  num_nodes: 1
  precision: 64-true
  deterministic: null
  benchmark: null
  enable_progress_bar: true
  enable_model_summary: false
  detect_anomaly: false
  profiler: null
  max_time: null
  callbacks: null
  logger: null
  tf32: false
