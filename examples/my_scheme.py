"""A whole scheme of your own: airfl train --aggregator examples/my_scheme.py:Thresholded"""

from airfl_lightning.aggregation import Codec, Scheme


class Threshold(Codec):
    """Sends the entries above `level` times a node's mean magnitude, and the rest later."""

    def __init__(self, level: float = 1.0):
        self.level = level

    def encode(self, values, context):
        owed = values + context.node_state.get("unsent", 0)
        large = owed.abs() >= self.level * owed.abs().mean(dim=1, keepdim=True)
        context.node_state["unsent"] = owed * ~large
        context.log("share_sent", large.double().mean(dim=1))
        return owed * large


class Thresholded(Scheme):
    def __init__(self, level: float = 1.0):
        super().__init__(codecs=Threshold(level), uplink="analog", downlink="analog")
