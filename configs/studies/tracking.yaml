# Tracking against the paper's design and FadeAware, as in docs/tracking.md:
# airfl sweep configs/studies/tracking.yaml --out DIR
base:
  data.dataset: mnist
  test_every: 50
grid:
  radio.num_antennas: [1, 4]
variants:
  tracking: {aggregator: Tracking}
  fade-aware: {design: FadeAware}
  paper: {design: UniformForcing}
  error-free: {aggregator: ErrorFree}
seeds: 10
baseline: error-free
