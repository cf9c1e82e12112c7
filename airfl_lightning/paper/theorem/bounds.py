"""Bounds on the expected loss gap of gradient descent with step 1 / rho and noisy gradients.

A power is the expected squared norm of a real error vector, averaged over the nodes: `d * mse / 2`
for a run's complex `mse`. Powers have one entry for each of rounds 1 to L. Results have L + 1
entries, of which entry r describes the state after r updates.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from airfl_lightning.core.arrays import Real
from airfl_lightning.core.errors import InputError, check_count, check_number


def theorem1_bound(initial_gap: float, error_power: ArrayLike, *, mu: float, rho: float) -> Real:
    """The paper's bound, `B_l = (1 - mu / rho) B_(l-1) + E_l / (2 rho)`.

    It is valid only while all nodes hold the same model, which a noisy downlink undoes.

    Args:
        initial_gap: F - F* of the common starting point, B_0.
        error_power: E_l, the power of a node's whole gradient error.
        mu: The global loss's strong convexity.
        rho: The global loss's smoothness.

    >>> theorem1_bound(8.0, [2.0, 0.0], mu=0.5, rho=1.0).tolist()
    [8.0, 5.0, 2.5]
    """
    _check_problem(initial_gap, mu, rho)
    bound = [float(initial_gap)]
    for power in checked_power("error_power", error_power):
        bound.append((1 - mu / rho) * bound[-1] + power / (2 * rho))
    return np.array(bound)


def expected_drift(
    downlink_power: ArrayLike, *, rho: float, num_nodes: int, resync_every: int | None = None
) -> Real:
    """D_l, the replicas' expected squared distance from their mean: d times a run's `drift`.

    `D_l = D_(l-1) + (1 - 1 / K) V_l / rho^2` is exact for any loss, and D_l = 0 after a
    resynchronisation.

    Args:
        downlink_power: V_l, the power of the error that is a node's own.
        rho: The inverse of the learning rate.
        num_nodes: K.
        resync_every: The rounds between resynchronisations, if there are any.
    """
    check_count("num_nodes", num_nodes)
    return (1 - 1 / num_nodes) * _distance_from_server(downlink_power, rho, resync_every)


def corrected_bound(
    initial_gap: float,
    uplink_power: ArrayLike,
    downlink_power: ArrayLike,
    *,
    mu: float,
    rho: float,
    heterogeneity: float,
    num_nodes: int,
    resync_every: int | None = None,
) -> Real:
    """Theorem 1 plus the drift term: a bound on the nodes' mean of E[F(theta_k)] - F*.

    It is `M_l + rho D_l / 2`, where M_l bounds the gap of the mean replica and follows
    `M_l = (1 - mu / rho) M_(l-1) + (U_l + V_l + zeta^2 D_(l-1)) / (2 rho)`. The nodes have equal
    weights, and the errors have zero mean given the past. With V = 0 it is Theorem 1.

    A resynchronisation moves the mean replica by a vector of power J, the sum of V_l / (K rho^2)
    since the last. Smoothness and Cauchy-Schwarz then turn M into `(sqrt(M) + sqrt(rho J / 2))^2`.

    Args:
        initial_gap: F - F* of the common starting point.
        uplink_power: U_l, the power of the error that all nodes share.
        downlink_power: V_l, the power of the error that is a node's own.
        mu: The global loss's strong convexity.
        rho: The global loss's smoothness.
        heterogeneity: zeta, the largest spectral distance of any node's Hessian, anywhere, from
            one fixed matrix. Half the width of an interval that holds all their eigenvalues will
            do.
        num_nodes: K.
        resync_every: The rounds between resynchronisations, if there are any.
    """
    _check_problem(initial_gap, mu, rho)
    check_number("heterogeneity", heterogeneity, at_least=0)
    uplink, downlink = checked_powers(uplink_power, downlink_power)
    drift = expected_drift(downlink, rho=rho, num_nodes=num_nodes, resync_every=resync_every)
    from_server = _distance_from_server(downlink, rho, resync_every)
    mean_gap = [float(initial_gap)]
    for round, (shared, own) in enumerate(zip(uplink, downlink, strict=True), start=1):
        error = shared + own + heterogeneity**2 * drift[round - 1]
        gap = (1 - mu / rho) * mean_gap[-1] + error / (2 * rho)
        if resynchronises(round, resync_every):
            # The mean replica jumps to the server's, which never heard the downlink's noise.
            jump = (from_server[round - 1] + own / rho**2) / num_nodes
            gap = (math.sqrt(gap) + math.sqrt(rho * jump / 2)) ** 2
        mean_gap.append(gap)
    return np.array(mean_gap) + rho * drift / 2


def resynchronises(round: int, resync_every: int | None) -> bool:
    """Whether the nodes adopt the server's replica at the end of this round."""
    return resync_every is not None and round % resync_every == 0


def checked_power(name: str, values: ArrayLike) -> Real:
    """Refuse anything but one finite, non-negative number a round."""
    power = np.asarray(values, dtype=np.float64)
    if power.ndim != 1 or not np.all(np.isfinite(power) & (power >= 0)):
        raise InputError(f"{name} must hold one finite, non-negative number for each round from 1.")
    return power


def checked_powers(uplink_power: ArrayLike, downlink_power: ArrayLike) -> tuple[Real, Real]:
    """Both links' powers, for the same rounds."""
    uplink = checked_power("uplink_power", uplink_power)
    downlink = checked_power("downlink_power", downlink_power)
    if len(uplink) != len(downlink):
        raise InputError(
            f"uplink_power has {len(uplink)} rounds, but downlink_power has {len(downlink)}."
        )
    return uplink, downlink


def _distance_from_server(downlink_power: ArrayLike, rho: float, resync_every: int | None) -> Real:
    check_number("rho", rho, above=0)
    if resync_every is not None:
        check_count("resync_every", resync_every)
    distance = [0.0]
    for round, power in enumerate(checked_power("downlink_power", downlink_power), start=1):
        grown = distance[-1] + power / rho**2
        distance.append(0.0 if resynchronises(round, resync_every) else grown)
    return np.array(distance)


def _check_problem(initial_gap: float, mu: float, rho: float) -> None:
    check_number("initial_gap", initial_gap, at_least=0)
    check_number("rho", rho, above=0)
    check_number("mu", mu, above=0, at_most=rho)
