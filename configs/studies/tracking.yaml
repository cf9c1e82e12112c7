# Tracking against the paper's design and FadeAware, as in docs/tracking.md:
# airfl sweep configs/studies/tracking.yaml --out DIR
base:
  data.dataset: mnist
  test_every: 50
settings:
  one antenna: {radio.num_antennas: 1}
  one antenna unequal:
    radio.num_antennas: 1
    # From 18 to 100 m away; the far nodes have the high digits.
    channel.positions: &unequal [
      [-35.0, 0, 0], [-33.4, 0, 0], [-31.7, 0, 0], [-29.8, 0, 0], [-27.6, 0, 0],
      [-25.3, 0, 0], [-22.7, 0, 0], [-19.8, 0, 0], [-16.7, 0, 0], [-13.2, 0, 0],
      [-9.3, 0, 0], [-5.0, 0, 0], [-0.3, 0, 0], [4.9, 0, 0], [10.7, 0, 0],
      [17.1, 0, 0], [24.1, 0, 0], [31.9, 0, 0], [40.5, 0, 0], [50.0, 0, 0]]
  four antennas: {radio.num_antennas: 4}
  four antennas unequal: {radio.num_antennas: 4, channel.positions: *unequal}
  weak server: {radio.num_antennas: 1, radio.server_power_dbw: 0}
variants:
  tracking: {aggregator: Tracking}
  fade-aware: {design: FadeAware}
  paper: {design: UniformForcing}
  error-free: {aggregator: ErrorFree}
seeds: 10
baseline: error-free
