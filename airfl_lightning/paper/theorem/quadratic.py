"""A least-squares problem with known constants, whose expected loss gap can be had exactly."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from airfl_lightning.core.arrays import Real
from airfl_lightning.core.errors import check_count, check_number
from airfl_lightning.core.randomness import Stream, generator
from airfl_lightning.paper.theorem.bounds import checked_powers, expected_drift, resynchronises


@dataclass(frozen=True)
class Quadratic:
    """Node k has the loss `F_k(W) = |X_k W - Y_k|^2 / (2 n)`, and training starts at W = 0.

    The nodes differ in their Hessians `X_k^T X_k / n` and in their minimisers. The global
    Hessian's eigenvalues run evenly from mu to rho. The problem depends on these arguments alone,
    so that a mean over seeds is a mean over channels and noise.

    Args:
        num_nodes: K.
        samples: n, on each node.
        features: Rows of W.
        outputs: Columns of W.
        mu: The global Hessian's least eigenvalue.
        rho: Its greatest.
        spread: The deviation of the nodes' minimisers about a common matrix of unit deviation.
    """

    num_nodes: int = 20
    samples: int = 100
    features: int = 20
    outputs: int = 10
    mu: float = 0.2
    rho: float = 2.0
    spread: float = 4.0

    def __post_init__(self) -> None:
        check_count("num_nodes", self.num_nodes)
        check_count("features", self.features, minimum=2)
        check_count("samples", self.samples, minimum=self.features)
        check_count("outputs", self.outputs)
        check_number("rho", self.rho, above=0)
        check_number("mu", self.mu, above=0, at_most=self.rho)
        check_number("spread", self.spread, at_least=0)

    @property
    def size(self) -> int:
        """The number of parameters, d."""
        return self.features * self.outputs

    @cached_property
    def inputs(self) -> Real:
        """X, `[K, n, features]`."""
        shape = self.num_nodes, self.samples, self.features
        raw = generator(0, Stream.SYNTHETIC_DATA, 0).standard_normal(shape)
        rows = raw.reshape(-1, self.features)
        whitening = np.linalg.inv(np.linalg.cholesky(rows.T @ rows / len(rows))).T
        return raw @ whitening * np.sqrt(np.linspace(self.mu, self.rho, self.features))

    @cached_property
    def targets(self) -> Real:
        """Y, `[K, n, outputs]`."""
        shape = self.num_nodes + 1, self.features, self.outputs
        draws = generator(0, Stream.SYNTHETIC_DATA, 1).standard_normal(shape)
        return self.inputs @ (draws[0] + self.spread * draws[1:])

    @cached_property
    def hessians(self) -> Real:
        """Each node's Hessian for one column of W, `[K, features, features]`."""
        return self.inputs.swapaxes(1, 2) @ self.inputs / self.samples

    @cached_property
    def heterogeneity(self) -> float:
        """zeta, the largest spectral distance of a node's Hessian from the global one."""
        return float(np.abs(np.linalg.eigvalsh(self.hessians - self.hessians.mean(0))).max())

    @cached_property
    def optimum(self) -> Real:
        """W*, `[features, outputs]`."""
        moments = self.inputs.swapaxes(1, 2) @ self.targets / self.samples
        return np.linalg.solve(self.hessians.mean(0), moments.mean(0))

    def loss(self, weights: Real) -> float:
        """The global loss F of `[features, outputs]` weights."""
        return float(np.square(self.inputs @ weights - self.targets).sum(axis=2).mean() / 2)

    @cached_property
    def optimal_loss(self) -> float:
        """F*."""
        return self.loss(self.optimum)

    @property
    def initial_gap(self) -> float:
        """F(0) - F*."""
        return self.loss(np.zeros_like(self.optimum)) - self.optimal_loss

    def expected_gap(
        self, uplink_power: ArrayLike, downlink_power: ArrayLike, resync_every: int | None = None
    ) -> Real:
        """The nodes' mean of E[F(W_k)] - F* after 0 to L rounds with step 1 / rho.

        It is exact if the errors are white and all nodes expect the same downlink power. Three
        vectors form a closed linear system, whose second moments are followed here: the mean
        replica's error, the bias that drift gives the aggregate, and the mean replica's distance
        from the server's.
        """
        uplink, downlink = checked_powers(uplink_power, downlink_power)
        drift = expected_drift(
            downlink, rho=self.rho, num_nodes=self.num_nodes, resync_every=resync_every
        )
        hessian, step = self.hessians.mean(0), 1 / self.rho
        unlike = self.hessians - hessian
        one, zero = np.eye(self.features), np.zeros_like(hessian)
        descend = np.block(
            [[one - step * hessian, -step * one, zero], [zero, one, zero], [zero, zero, one]]
        )
        adopt = np.block([[one, zero, -one], [zero] * 3, [zero] * 3])
        from_uplink = np.block([[one, zero, zero], [zero] * 3, [zero] * 3])
        from_downlink = np.block(
            [[one, zero, one], [zero, (unlike @ unlike).mean(0), zero], [one, zero, one]]
        )
        start = np.vstack([-self.optimum, np.zeros((2 * self.features, self.outputs))])
        moments = start @ start.T  # Summed over the columns of W.
        mean_gap = [self.initial_gap]
        for round, (shared, own) in enumerate(zip(uplink, downlink, strict=True), start=1):
            noise = shared * from_uplink + own / self.num_nodes * from_downlink
            moments = descend @ moments @ descend.T + step**2 * noise / self.features
            if resynchronises(round, resync_every):
                moments = adopt @ moments @ adopt.T
            mean_gap.append(np.sum(hessian * moments[: self.features, : self.features]) / 2)
        return np.array(mean_gap) + np.trace(hessian) / self.features * drift / 2
