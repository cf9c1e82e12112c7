format_version: 1
seed: 0
rounds: 50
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
  num_nodes: 4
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
aggregator: ErrorFree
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
  tf32: false
