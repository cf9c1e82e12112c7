# Tracking with a tenth of the paper's server power.
base:
  data.dataset: mnist
  test_every: 50
  radio.num_antennas: 1
  radio.server_power_dbw: 0
variants:
  tracking: {aggregator: Tracking}
  fade-aware: {design: FadeAware}
  paper: {design: UniformForcing}
  error-free: {aggregator: ErrorFree}
seeds: 10
baseline: error-free
