# 3GPP's urban micro cell at 3.5 GHz, with handsets. It needs the sionna extra.
channel: Sionna
channel.scenario: UMi
radio.num_subcarriers: 16
radio.bandwidth_hz: 1920000
radio.server_power_dbm: 33
radio.node_power_dbm: 23
radio.server_noise_figure_db: 5
radio.node_noise_figure_db: 9
