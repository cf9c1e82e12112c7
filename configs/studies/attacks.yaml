# Attacks against defences, at equal airtime. docs/attacks.md has the results.
# airfl sweep configs/studies/attacks.yaml --out runs/attacks
variants:
  AirComp: {}
  OneBit: {aggregator: OneBit, model.lr: 0.003}
  median: {aggregator: Robust}
  geometric median: {aggregator: Robust, rule: geometric_median}
  Krum: {aggregator: Robust, rule: krum}
  trust: {aggregator: Robust, rule: trust, model.lr: 0.3}
settings:
  no attack: {}
  flip: {attack: flip, attack.count: 3, attack.scale: 10}
  labels: {attack: labels, attack.count: 3}
  little: {attack: little, attack.count: 3}
  inner product: {attack: inner_product, attack.count: 3, attack.scale: 2}
  jammer: {attack: jammer, attack.position: [-45, 0, 0], attack.power_dbw: 10}
grid:
  data.partition: [iid, shards]
base:
  data.dataset: mnist-sample
  data.batch_size: 64
  data.trusted: 100
  # 20 rounds of ten slots and a broadcast, or 110 of one slot and a broadcast.
  until.channel_uses: 1727000
  rounds: 200
  test_every: 200
  # A server cannot tune for an attack that it has yet to meet. So each rate is the best of three
  # without one, over both partitions, on a tuning seed.
  model.lr: 0.03
seeds: 3
baseline: AirComp
