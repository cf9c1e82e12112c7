# The reflecting surface of Liu, Yuan and Zhang (arXiv 2011.10282), with all nodes near it.
# At a wavelength w for 915 MHz and with G = 5 dBi, the direct gain is G (w / (4 pi r))^3.76, and
# an element's is G^2 L^2 (w / 10)^2 w^2 / (64 pi^3 r1^2 r2^2). The downlink's levels are ours.
# This is the path loss behind the results stored with their code. Another version of their main.py
# has a reflected path 21.98 dB weaker, which is surface_loss_db: 84.333.
data.num_nodes: 40
channel: Surface
channel.num_elements: 40
channel.server_position: [-50, 0, 10]
channel.surface_position: [0, 0, 10]
channel.area: [-20, 0, -10, 10]
channel.k_factor: 0
channel.reference_loss_db: 54.54
channel.path_loss_exponent: 3.76
channel.surface_loss_db: 62.348
channel.surface_exponent: 2
channel.gain_times_elements_squared: true
radio.num_antennas: 5
radio.node_power_dbm: 20
radio.server_noise_dbm: -70
radio.server_power_dbm: 30
radio.node_noise_dbm: -70
