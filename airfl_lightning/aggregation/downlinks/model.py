"""The analog broadcast of the server's model."""

import torch
from torch import Tensor

from airfl_lightning.aggregation.downlinks.analog import AnalogBroadcast, broadcast
from airfl_lightning.aggregation.stages import Broadcast
from airfl_lightning.core.tensors import column_chunks
from airfl_lightning.wireless.context import Context


class ModelBroadcast(Broadcast):
    """The server sends its model, and each node steps from its last noisy copy to the new one.

    Errors do not pile up, but each is as large as the round's fade makes it. Papers send the
    parameters themselves; this sends their change since round 0, so that no power is spent on
    the initial model, which all nodes have. Nodes hold the copy exactly only under plain SGD.
    """

    uses = ("radio", "channel", "solver", "pack")
    per_band = False
    in_place = True
    drifts = False
    accumulates = True

    def for_cohorts(self) -> Broadcast:
        """With a sampler every downlink carries the model, so this is the plain analog one."""
        return (
            AnalogBroadcast() if type(self).send is ModelBroadcast.send else super().for_cohorts()
        )

    def send(self, vector: Tensor, context: Context) -> Tensor:
        change = context.state["change"] = context.state.get("change", 0) + context.lr * vector
        copies = broadcast(change, context).values
        if context.lr == 0:  # No step could take a node to its copy.
            return copies.zero_()
        if "copies" not in context.node_state:
            context.node_state["copies"] = torch.zeros_like(copies)
        held = context.node_state["copies"]
        for columns in column_chunks(copies, len(copies)):
            step = copies[:, columns] - held[:, columns]
            held[:, columns] = copies[:, columns]
            copies[:, columns] = step / context.lr
        return copies
