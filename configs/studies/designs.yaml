# The designs with one antenna and with four, each tuned, at equal rounds and with free pilots and control.
# airfl sweep configs/studies/designs.yaml --out DIR
base:
  data.dataset: mnist
  data.batch_size: 64
  test_every: 50
grid:
  radio.num_antennas: [1, 4]
variants:
  uniform-forcing: {design: UniformForcing}
  fade-aware: {design: FadeAware}
  truncated-inversion: {design: TruncatedInversion, tune: {design.threshold: [0.2, 0.5]}}
  power-control: {design: PowerControl, tune: {model.lr: [0.03, 0.1, 0.3, 1]}}
  device-selection: {design: DeviceSelection, tune: {design.target_mse: [0.01, 0.05]}}
  uplink-only: {design: UplinkOnly}
  resync: {resync_every: 10}
  ideal-downlink: {aggregator: IdealDownlink}
  digital: {aggregator: Digital}
  error-free: {aggregator: ErrorFree}
tune:
  model.lr: [0.003, 0.01, 0.03, 0.1, 0.2]
tuning: {seeds: 1}
seeds: 5
baseline: uniform-forcing
