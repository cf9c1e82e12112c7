# Tracking with nodes from 18 to 100 m away, the far ones with the high digits.
base:
  data.dataset: mnist
  test_every: 50
  channel.positions: [
    [-35.0, 0, 0], [-33.4, 0, 0], [-31.7, 0, 0], [-29.8, 0, 0], [-27.6, 0, 0],
    [-25.3, 0, 0], [-22.7, 0, 0], [-19.8, 0, 0], [-16.7, 0, 0], [-13.2, 0, 0],
    [-9.3, 0, 0], [-5.0, 0, 0], [-0.3, 0, 0], [4.9, 0, 0], [10.7, 0, 0],
    [17.1, 0, 0], [24.1, 0, 0], [31.9, 0, 0], [40.5, 0, 0], [50.0, 0, 0]]
grid:
  radio.num_antennas: [1, 4]
variants:
  tracking: {aggregator: Tracking}
  fade-aware: {design: FadeAware}
  paper: {design: UniformForcing}
  error-free: {aggregator: ErrorFree}
seeds: 10
baseline: error-free
