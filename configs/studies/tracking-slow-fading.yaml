# Tracking where fades last for many rounds, or for ever.
base:
  data.dataset: mnist
  test_every: 50
grid:
  radio.num_antennas: [1, 4]
  channel.correlation: [0.95, 1]
variants:
  tracking: {aggregator: Tracking}
  fade-aware: {design: FadeAware}
  paper: {design: UniformForcing}
  error-free: {aggregator: ErrorFree}
seeds: 5
baseline: error-free
