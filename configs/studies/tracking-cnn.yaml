# Tracking on a convolutional network, with mini-batches.
base:
  data.dataset: mnist
  test_every: 50
  data.batch_size: 32
  model.network: cnn
  model.lr: 0.05
grid:
  radio.num_antennas: [1, 4]
variants:
  tracking: {aggregator: Tracking}
  fade-aware: {design: FadeAware}
  paper: {design: UniformForcing}
  error-free: {aggregator: ErrorFree}
seeds: 3
baseline: error-free
