# The paper's geometry on 16 subcarriers, with echoes and a cyclic prefix that covers them.
channel: Multipath
channel.delay_spread_ns: 500
radio.num_subcarriers: 16
radio.bandwidth_hz: 1000000
radio.cyclic_prefix_samples: 4
