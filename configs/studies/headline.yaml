# The README's figure: three schemes of benchmark.yaml with one antenna, tested as they learn.
# airfl sweep configs/studies/headline.yaml --out runs/headline
# airfl plot runs/headline --x round --y accuracy
base:
  data.dataset: mnist
  data.batch_size: 64
  radio.num_antennas: 1
variants:
  The paper's design: {}
  Tracking (ours): {aggregator: Tracking}
  Error-free: {aggregator: ErrorFree}
tune:
  model.lr: [0.003, 0.01, 0.03, 0.1, 0.2]
tuning: {seeds: 1}
seeds: 5
baseline: Error-free
