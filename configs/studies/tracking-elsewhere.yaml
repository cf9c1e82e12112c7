# Tracking on other data, where fades last, and where the downlink's noise hardly matters.
base:
  test_every: 50
grid:
  radio.num_antennas: [1, 4]
settings:
  fashion: {data.dataset: fashion-mnist}
  slow fading: {data.dataset: mnist, channel.correlation: 0.95}
  frozen: {data.dataset: mnist, channel.correlation: 1}
  strong server: {data.dataset: mnist, radio.server_power_dbw: 30}
variants:
  tracking: {aggregator: Tracking}
  fade-aware: {design: FadeAware}
  paper: {design: UniformForcing}
  error-free: {aggregator: ErrorFree}
seeds: 3
baseline: error-free
