"""The paper's design, and its uplink-only counterpart."""

from typing import Literal

import numpy as np

from airfl_lightning.core.errors import check_choice
from airfl_lightning.core.randomness import complex_normal
from airfl_lightning.wireless.designs.problem import Design, DesignProblem
from airfl_lightning.wireless.transceivers import Transceivers


class UniformForcing(Design):
    """Unbiased, with both beams chosen for the worst node's MSE (Zhang, Xiao and Skoglund)."""

    def design(self, problem: DesignProblem) -> Transceivers:
        return problem.forward(problem.uniform_forcing(problem.available), problem.downlink_beam())


class UplinkOnly(Design):
    """Uniform forcing with a downlink beam that ignores the channels.

    Args:
        beam: A new isotropic beam every round, or equal weights on all antennas. Equal weights
            happen to match the paper's all-ones line of sight.
    """

    relay_options = ("beam",)

    def __init__(self, beam: Literal["random", "equal"] = "random") -> None:
        check_choice("beam", beam, ("random", "equal"))
        self.beam = beam

    def design(self, problem: DesignProblem) -> Transceivers:
        antennas = problem.downlink.shape[1]
        beam = np.ones(antennas, dtype=np.complex128)
        if self.beam == "random":
            beam = complex_normal(problem.rng, antennas)
        uplink = problem.uniform_forcing(problem.available)
        return problem.forward(uplink, beam / np.linalg.norm(beam))
