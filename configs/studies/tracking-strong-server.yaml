# Tracking where the downlink's noise hardly matters.
base:
  data.dataset: mnist
  test_every: 50
  radio.num_antennas: 4
  radio.server_power_dbw: 30
variants:
  tracking: {aggregator: Tracking}
  fade-aware: {design: FadeAware}
  paper: {design: UniformForcing}
  error-free: {aggregator: ErrorFree}
seeds: 5
baseline: error-free
