# Every design and aggregator on the same channels, each with its own best learning rate:
# airfl sweep configs/studies/designs.yaml --out DIR
base:
  data.dataset: mnist
  test_every: 50
grid:
  radio.num_antennas: [1, 4]
variants:
  uniform-forcing: {design: UniformForcing}
  fade-aware: {design: FadeAware}
  truncated-inversion: {design: TruncatedInversion, tune: {design.threshold: [0.2, 0.5, 1]}}
  power-control: {design: PowerControl, tune: {model.lr: [0.03, 0.1, 0.3, 1, 3]}}
  device-selection: {design: DeviceSelection, tune: {design.target_mse: [0.01, 0.05, 0.2]}}
  uplink-only: {design: UplinkOnly}
  resync: {resync_every: 10}
  ideal-downlink: {aggregator: IdealDownlink}
  digital: {aggregator: Digital}
  error-free: {aggregator: ErrorFree}
tune:
  model.lr: [0.003, 0.01, 0.03, 0.1, 0.3]
tuning: {seeds: 1}
seeds: 5
baseline: uniform-forcing
