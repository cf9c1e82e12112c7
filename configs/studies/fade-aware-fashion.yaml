# FadeAware on data that its parameters were not chosen for.
base:
  data.dataset: fashion-mnist
  test_every: 50
grid:
  radio.num_antennas: [1, 4]
variants:
  uniform-forcing: {design: UniformForcing}
  fade-aware: {design: FadeAware}
  error-free: {aggregator: ErrorFree}
seeds: 5
baseline: uniform-forcing
