# Tracking against two rivals at equal airtime, with pilots and control free and then paid.
# airfl sweep configs/studies/fair.yaml --out runs/fair
base:
  data.dataset: mnist
  data.batch_size: 64
  test_every: 50
  until.channel_uses: 784000  # 50 rounds of the paper's design, without overheads
grid:
  radio.num_antennas: [1, 4]
variants:
  paper, free: {}
  FadeAware, free: {design: FadeAware}
  Tracking, free: {aggregator: Tracking}
  paper, pilots: &pilots
    tune: {radio.pilots: [30, 200, 1000]}
  FadeAware, pilots: {<<: *pilots, design: FadeAware}
  Tracking, pilots: {<<: *pilots, aggregator: Tracking}
  paper, pilots and control: &both
    <<: *pilots
    radio.control_bits: 16
  FadeAware, pilots and control: {<<: *both, design: FadeAware}
  Tracking, pilots and control: {<<: *both, aggregator: Tracking}
tune:
  model.lr: [0.01, 0.04, 0.15]
tuning: {seeds: 1}
seeds: 5
