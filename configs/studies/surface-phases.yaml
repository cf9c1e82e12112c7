# How a surface's phases are chosen, without training, in the geometry of channels/surface.yaml.
base:
  data.num_nodes: 40
  channel: Surface
  channel.area: [-20, 0, -10, 10]
  channel.k_factor: 0
  channel.reference_loss_db: 54.54
  channel.path_loss_exponent: 3.76
  channel.surface_loss_db: 62.348
  channel.gain_times_elements_squared: true
  radio.num_antennas: 5
  radio.node_power_dbm: 20
  radio.server_noise_dbm: -70
  radio.server_power_dbm: 30
  radio.node_noise_dbm: -70
variants:
  max-min: {}
  3 bits: {channel.phase_bits: 3}
  2 bits: {channel.phase_bits: 2}
  1 bit: {channel.phase_bits: 1}
  random: {channel.phases: random}
baseline: max-min
seeds: 3
draws: 40
