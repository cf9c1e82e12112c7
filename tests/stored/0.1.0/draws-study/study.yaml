format_version: 1
base:
  data.num_nodes: 5
  channel: Multipath
  radio.num_subcarriers: 3
  radio.num_antennas: 2
variants:
  paper: {}
  queue:
    design: EnergyBudget
seeds:
- 0
draws: 4
