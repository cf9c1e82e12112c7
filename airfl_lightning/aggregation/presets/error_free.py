"""The reference without a channel."""

from typing import Any

from airfl_lightning.aggregation.scheme import Scheme
from airfl_lightning.wireless import Radio


class ErrorFree(Scheme):
    """Every node gets the exact global gradient, at no airtime: centralised gradient descent."""

    def __init__(self, radio: Radio | None = None, **settings: Any) -> None:
        super().__init__(uplink="ideal", downlink="ideal", radio=radio, **settings)
