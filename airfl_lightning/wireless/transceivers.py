"""A linear transceiver design, and its exact expected error."""

from dataclasses import dataclass, replace

import numpy as np

from airfl_lightning.core.arrays import Complex, Real
from airfl_lightning.wireless.link import Link
from airfl_lightning.wireless.radio import LinkBudget


@dataclass(frozen=True)
class Transceivers:
    """Any linear design. Node k estimates the global gradient as

        a_k (q_k^H M (sum_j h_j b_j s_j + n) + n_k) + offset_k,

    so the paper's factor 1/K is part of `receive`.

    Attributes:
        transmit: The nodes' factors b, `[K]`.
        forward: The server's forwarding matrix M, `[N, N]`.
        receive: The nodes' factors a, `[K]`.
        offsets: What each node adds to every entry to restore the gradients' means, `[K]`.
        server_combiner: c, `[N]`, if the server has an estimate of its own, c^H y + server_offset.
            Resynchronisation needs one.
        server_offset: What the server adds to every entry.
        forward_conjugate: M', `[N, N]`, for a server that sends M y + M' conj(y). That lets it
            drop the noise in a dimension which carries no signal.
    """

    transmit: Complex
    forward: Complex
    receive: Complex
    offsets: Real
    server_combiner: Complex | None = None
    server_offset: float = 0.0
    forward_conjugate: Complex | None = None

    @property
    def forwarding(self) -> Complex:
        """The matrix that multiplies y, or y stacked on conj(y)."""
        if self.forward_conjugate is None:
            return self.forward
        return np.hstack([self.forward, self.forward_conjugate])


def perfect_downlink(link: Link) -> tuple[Complex, LinkBudget]:
    """The downlink and budget by which a design is judged when nothing is relayed."""
    unit = np.ones((link.num_nodes, link.num_antennas), dtype=np.complex128)
    return unit, replace(link.budget, node_noise=np.zeros(link.num_nodes))


def design_fault(design: object, link: Link, peak_to_average: float = 1.0) -> str | None:
    """How what a design returned is malformed or breaks a node's power limit, if it does."""
    if not isinstance(design, Transceivers):
        return f"must return Transceivers, not {type(design).__name__}"
    nodes, antennas = link.num_nodes, link.num_antennas
    shapes: dict[str, tuple[int, ...]] = {
        **dict.fromkeys(("transmit", "receive", "offsets"), (nodes,)),
        "forward": (antennas, antennas),
    }
    optional = {"forward_conjugate": (antennas, antennas), "server_combiner": (antennas,)}
    shapes |= {name: shape for name, shape in optional.items() if getattr(design, name) is not None}
    for name, shape in shapes.items():
        value = getattr(design, name)
        if not isinstance(value, np.ndarray):
            return f"gave a `{name}` that is a {type(value).__name__}, not a NumPy array"
        if value.shape != shape or np.count_nonzero(np.isfinite(value)) < value.size:
            return f"gave a `{name}` that is not finite or not {list(shape)}"
    power = np.abs(design.transmit) ** 2
    limits = peak_to_average * link.budget.node_power * link.available
    for node in (power > limits * (1 + 1e-9)).nonzero()[0]:
        if not link.available[node]:
            return f"has node {node} send, but it has dropped out: see `problem.available`"
        return f"has node {node} send {power[node]:.4g} W of {limits[node]:.4g} W allowed"
    return None


@dataclass(frozen=True)
class ExpectedError:
    """Each node's expected complex squared error per symbol, `[K]`, by its cause."""

    uplink: Real
    downlink: Real
    bias: Real

    @classmethod
    def common(
        cls, num_nodes: int, uplink: float = 0.0, downlink: float = 0.0, bias: float = 0.0
    ) -> "ExpectedError":
        """An error that is the same for all nodes."""
        return cls(*(np.full(num_nodes, part) for part in (uplink, downlink, bias)))

    def __add__(self, other: "ExpectedError") -> "ExpectedError":
        return ExpectedError(
            self.uplink + other.uplink, self.downlink + other.downlink, self.bias + other.bias
        )

    @property
    def total(self) -> Real:
        """The paper's MSE, with any misalignment included."""
        return self.uplink + self.downlink + self.bias


def expected_error(
    design: Transceivers,
    downlink: Complex,
    budget: LinkBudget,
    moments: Complex,
    global_mean: float,
    jamming: Complex | None = None,
) -> ExpectedError:
    """Average over the noise, for the gradients and true channels of this round.

    The bias is r_k^H S r_k, but S is K x K. Every node's bias is a mix of the same N + 2 signals
    (the noise-free antennas, the wanted sum, the constant), so their second moments suffice.

    Args:
        design: The transceivers.
        downlink: The true channels q_k, `[K, N]`.
        budget: The noise powers.
        moments: Mean of z z^H over the symbols, for z those signals. With
            `forward_conjugate`, the antennas' conjugates follow the antennas.
        global_mean: The mean entry of the true global gradient.
        jamming: A jammer's channel times its amplitude, `[N]`.
    """
    antenna_to_node = design.receive[:, None] * (downlink.conj() @ design.forwarding)
    mix = np.empty((len(antenna_to_node), len(moments)), dtype=np.complex128)
    mix[:, :-2], mix[:, -2], mix[:, -1] = antenna_to_node, -1, design.offsets - global_mean
    noise = budget.server_noise * (np.abs(antenna_to_node) ** 2).sum(axis=1)
    if jamming is not None:
        direct, conjugate = np.split(antenna_to_node, [len(jamming)], axis=1)
        noise += np.abs(direct @ jamming) ** 2
        noise += np.abs(conjugate @ jamming.conj()) ** 2 if conjugate.size else 0
    return ExpectedError(
        uplink=noise,
        downlink=budget.node_noise * np.abs(design.receive) ** 2,
        bias=np.maximum(((mix @ moments) * mix.conj()).sum(axis=1).real, 0),
    )


def expected_server_power(design: Transceivers, budget: LinkBudget, moments: Complex) -> float:
    """E||M y||^2 in watts, from the same moments as `expected_error`."""
    matrix = design.forwarding
    inputs = matrix.shape[1]
    signal = np.vdot(matrix, matrix @ moments[:inputs, :inputs])
    return float((signal + budget.server_noise * np.vdot(matrix, matrix)).real)
