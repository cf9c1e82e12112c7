# An urban macro cell of 250 m radius with handsets: a path loss of 128.1 + 37.6 log10(d / 1 km) dB,
# 8 dB of shadowing and Rayleigh fading, on a band of 1 MHz.
channel: Rayleigh
channel.server_position: [0, 0, 25]
channel.radius_m: 250
channel.inner_radius_m: 35
channel.reference_loss_db: 15.3
channel.path_loss_exponent: 3.76
channel.shadowing_db: 8
radio.bandwidth_hz: 1000000
radio.server_power_dbm: 43
radio.node_power_dbm: 23
radio.server_noise_figure_db: 5
radio.node_noise_figure_db: 9
