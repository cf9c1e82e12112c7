"""Over-the-air computation: all nodes send at once, and the channel adds."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from airfl_lightning.aggregation.stages import LinkContext, MultipleAccess, Transfer
from airfl_lightning.wireless.context import Context
from airfl_lightning.wireless.designs import Design, UniformForcing
from airfl_lightning.wireless.designs.choosing import check_server_power, choose, pose, uplink_only
from airfl_lightning.wireless.link import Link
from airfl_lightning.wireless.signals import Antennas, Symbols, standardise_
from airfl_lightning.wireless.transceivers import ExpectedError, expected_error


@dataclass(frozen=True)
class Reception:
    """The antennas' signals, with the link that they were designed for and the design's context."""

    antennas: Antennas
    link: Link
    designer: Context

    def settle(self) -> ExpectedError:
        """Once the signals are read: check the forwarding's power, and give the expected error."""
        antennas = self.antennas
        moments = antennas.moments.cpu().numpy()
        check_server_power(antennas.design, self.link, moments, self.designer)
        antennas.air.forwarding_power = float(antennas.forwarded_power)
        return expected_error(antennas.design, self.link, moments, antennas.global_mean)


class AnalogUplink(MultipleAccess):
    """Nodes send standardised vectors with the design's factors: y = sum_k h_k b_k s_k + n.

    Each node's mean and deviation reach the server as side information.

    Args:
        design: The transceiver design; the paper's by default.
    """

    uses = ("radio", "channel", "solver", "pack")
    can_be_relayed = True

    def __init__(self, design: Design | None = None) -> None:
        self.design = design or UniformForcing()

    def send(self, values: Tensor, context: LinkContext) -> Reception | Transfer:
        air, designer = context.air, context.design_context()
        link = air.link if context.relayed else uplink_only(air.link)
        means, deviations = standardise_(values, context.shard)
        symbols = Symbols(values, context.shard, air.pack, link.channels.uplink.shape[1])
        problem = pose(designer, link, air.solver, means, deviations, symbols.mean_square, air.pack)
        design = choose(self.design, problem, link)
        air.peak_to_average = self.design.peak_to_average
        air.figures |= {f"{direction}_gap_db": gap for direction, gap in problem.gaps_db.items()}

        truth = torch.zeros_like(values[0]) if context.truth is None else context.truth
        mean = float(truth.mean())
        if context.relayed:
            return Reception(Antennas(symbols, design, air, truth - mean, mean), link, designer)
        # The server keeps what it would forward, read as the design has the nodes read it.
        receive = np.full(len(means), design.receive.mean())
        offsets = np.full(len(means), design.offsets.mean())
        design = replace(design, receive=receive, offsets=offsets, server_combiner=None)
        antennas, estimate = Antennas(symbols, design, air, truth - mean, mean), truth.clone()
        measured = antennas.read(_sum_of_rows, receive[:1], offsets[:1], estimate[None])
        return Transfer(estimate, Reception(antennas, link, designer).settle(), measured)


def _sum_of_rows(signals: Tensor) -> Tensor:
    return signals.sum(dim=0, keepdim=True)
