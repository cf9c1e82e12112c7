"""The reference without a channel."""

from airfl_lightning.aggregation.scheme import Scheme


class ErrorFree(Scheme):
    """Every node gets the exact global gradient, at no airtime: centralised gradient descent."""

    def __init__(self) -> None:
        super().__init__(uplink="ideal", downlink="ideal")
