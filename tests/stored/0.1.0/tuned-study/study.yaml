format_version: 1
base:
  data.dataset: stored_code.blobs
  data.num_nodes: 5
  trainer.precision: 64-true
  rounds: 2
variants:
  paper: {}
  mine:
    codec: stored_code.Threshold
seeds:
- 0
- 1
tune:
  model.lr:
  - 0.01
  - 0.1
tuning:
  seeds:
  - 1000000
  - 1000001
  validation: 0.1
