format_version: 1
seed: 0
rounds: 1
test_every: 1
resync_every: null
checkpoint_every: null
checkpoint_minutes: 5.0
export_channels: false
data:
  dataset: mnist-sample
  dir: null
  download: true
  num_nodes: 2
  batch_size: null
  standardise: true
  dataset_args: null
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
  network:
    class_path: cnn
    init_args:
      channels: 1
aggregator:
  class_path: IdealDownlink
  init_args:
    pack: false
radio:
  num_antennas: 4
  server_power_dbw: 10.0
  node_power_dbw: 0.0
  server_noise_dbw: -50.0
  csi_error: 0.0
  dropout: 0.0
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
design: UniformForcing
solver:
  class_path: sca
  init_args:
    starts: null
trainer:
  accelerator: cpu
  devices: 1
  num_nodes: 1
  precision: 32-true
  deterministic: null
  benchmark: null
  enable_progress_bar: true
  enable_model_summary: false
  detect_anomaly: false
  profiler: null
  max_time: null
  callbacks: null
  logger: null
