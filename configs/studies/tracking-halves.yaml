# What each half of Tracking contributes, and the rivals of each.
base:
  data.dataset: mnist
  test_every: 5
  radio.num_antennas: 1
variants:
  tracking: {aggregator: Tracking}
  uplink-half: {design: CarryOver}
  downlink-half: {downlink: tracking}
  paper: {design: UniformForcing}
  error-free: {aggregator: ErrorFree}
  ideal-downlink: {aggregator: Tracking, downlink: ideal}
  model-broadcast: {aggregator: Tracking, downlink: model}
  no-smoothing: {aggregator: Tracking, downlink: tracking, downlink.smoothing: 0}
  least-squares: {aggregator: Tracking, downlink: tracking, downlink.signal_cost: 1}
  error-memory: {aggregator: ErrorMemory}
  error-memory-tracking: {aggregator: ErrorMemory, downlink: tracking}
seeds: 3
baseline: error-free
