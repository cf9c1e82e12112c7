# Tracking over 1,000 rounds.
base:
  data.dataset: mnist
  test_every: 100
  rounds: 1000
  radio.num_antennas: 1
variants:
  tracking: {aggregator: Tracking}
  error-free: {aggregator: ErrorFree}
seeds: 3
baseline: error-free
