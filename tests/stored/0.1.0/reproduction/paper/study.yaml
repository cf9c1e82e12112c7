format_version: 1
base:
  data.dataset: stored_code.blobs
  data.num_nodes: 4
variants:
  N=1, 10 dBW:
    radio.num_antennas: 1
    radio.server_power_dbw: 10
  N=1, 20 dBW:
    radio.num_antennas: 1
    radio.server_power_dbw: 20
  N=4, 10 dBW:
    radio.num_antennas: 4
    radio.server_power_dbw: 10
  N=4, 20 dBW:
    radio.num_antennas: 4
    radio.server_power_dbw: 20
  error-free:
    aggregator: ErrorFree
seeds:
- 0
