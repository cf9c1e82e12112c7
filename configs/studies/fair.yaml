# Tracking against two rivals at equal airtime, with pilots and control free and then paid.
# airfl sweep configs/studies/fair.yaml --out runs/fair
base:
  data.dataset: mnist
  data.batch_size: 64
  rounds: 100
  test_every: 100
  until.channel_uses: 784000  # 50 rounds of the paper's design, without overheads
grid:
  radio.num_antennas: [1, 4]
variants:
  paper, free: {}
  FadeAware, free: {design: FadeAware}
  Tracking, free: {aggregator: Tracking}
  paper, pilots: &pilots
    tune: {radio.pilots: [50, 200, 800]}
  FadeAware, pilots: {<<: *pilots, design: FadeAware}
  Tracking, pilots: {<<: *pilots, aggregator: Tracking}
  paper, pilots and control: &both
    radio.control_bits: 16
    tune: {radio.pilots: [200, 800, 3200]}
  FadeAware, pilots and control: {<<: *both, design: FadeAware}
  Tracking, pilots and control: {<<: *both, aggregator: Tracking}
tune:
  model.lr: [0.003, 0.012, 0.04, 0.13, 0.4]
tuning: {seeds: 1}
seeds: 5
