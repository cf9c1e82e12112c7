"""The noisy one-bit broadcast."""

from torch import Tensor

from airfl_lightning.aggregation.downlinks.analog import broadcast
from airfl_lightning.aggregation.stages import Broadcast
from airfl_lightning.core.errors import InputError
from airfl_lightning.wireless.context import Context


class OneBitBroadcast(Broadcast):
    """The server sends the signs of its vector without a code, and each node decides each sign.

    With balanced signs a node errs with probability Q(sqrt(2 SNR)), or Q(sqrt(SNR)) if packed.
    """

    uses = ("radio", "channel", "solver", "pack")
    per_band = False
    in_place = True

    def cannot_carry_second_vector(self) -> str:
        return "it delivers only signs"

    def for_cohorts(self) -> Broadcast:
        raise InputError(
            "`downlink` one_bit carries signs, but a `sampler`'s nodes need the server's model. "
            "Choose `downlink` analog, digital or ideal."
        )

    def send(self, vector: Tensor, context: Context) -> Tensor:
        return broadcast(vector.sign(), context).values.sign_()
