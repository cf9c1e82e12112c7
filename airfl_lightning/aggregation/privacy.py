"""The exact (epsilon, delta) of Gaussian noise."""

import math


def gaussian_epsilon(mu: float, delta: float) -> float:
    """The least epsilon with Phi(mu/2 - epsilon/mu) - e^epsilon Phi(-mu/2 - epsilon/mu) <= delta.

    Rounds at noise multipliers z are together one Gaussian test with mu^2 = sum of 1 / z^2.

    >>> round(gaussian_epsilon(math.sqrt(50) / 5, 1e-5), 4)
    6.573
    """
    from scipy.optimize import brentq
    from scipy.special import erfcx, ndtr, ndtri

    def excess(t: float) -> float:
        # With epsilon = mu (t + mu / 2), in a form in which nothing overflows or cancels.
        return float(ndtr(-t) - math.exp(-t * t / 2) * erfcx((t + mu) / math.sqrt(2)) / 2) - delta

    lowest = max(-mu / 2, -40)
    if excess(lowest) <= 0:
        return 0.0
    return mu * (float(brentq(excess, lowest, 1 - ndtri(delta))) + mu / 2)
