# Tracking on data that its defaults were not chosen for.
base:
  data.dataset: fashion-mnist
  test_every: 50
grid:
  radio.num_antennas: [1, 4]
variants:
  tracking: {aggregator: Tracking}
  fade-aware: {design: FadeAware}
  paper: {design: UniformForcing}
  error-free: {aggregator: ErrorFree}
seeds: 5
baseline: error-free
