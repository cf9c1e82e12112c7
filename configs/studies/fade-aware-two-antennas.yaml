# FadeAware against the paper's design with two antennas, both at the paper's learning rate.
base:
  data.dataset: mnist
  test_every: 50
  radio.num_antennas: 2
variants:
  uniform-forcing: {design: UniformForcing}
  fade-aware: {design: FadeAware}
seeds: 16
baseline: uniform-forcing
