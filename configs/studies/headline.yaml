# The README's figure: some schemes of benchmark.yaml in its setting "one antenna", tested as they learn.
# airfl sweep configs/studies/headline.yaml --out runs/headline
# airfl plot runs/headline --x round --y accuracy --percent
base:
  data.dataset: mnist
  data.batch_size: 64
  radio.num_antennas: 1
  until.channel_uses: 784000
  rounds: 1000
  test_every: 2
variants:
  The paper's design: {tune: {model.lr: [0.001, 0.003, 0.01, 0.03, 0.1, 0.2, 0.4, 0.8]}}
  Tracking (ours): {aggregator: Tracking}
  Power control with our downlink: {design: PowerControl, downlink: tracking, tune: {model.lr: [0.1, 0.2, 0.4, 0.8, 1.6, 3.2, 6.4]}}
  Error-free: {aggregator: ErrorFree, rounds: 50}
tune:
  model.lr: [0.03, 0.1, 0.2, 0.4, 0.8]
tuning: {seeds: 2}
seeds: 5
baseline: Error-free
