# Zhu, Wang and Huang's setting: one antenna, and subcarriers with Rayleigh fading.
design: BroadbandTruncation
design.threshold: 0.1
channel: Multipath
radio.num_antennas: 1
radio.num_subcarriers: 16
