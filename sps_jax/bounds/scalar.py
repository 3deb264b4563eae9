"""The bounds for one parameter: the paper's theorems, and this project's own.

Throughout, c = ε²/(2σ²), L(c) = E exp(-cφ²) and g(c) = (1 + L(c))/2.
"""

from jax import Array

from ..distributions import Constant, Distribution, Normal
from ..support import checks
from ..support.checks import Data
from .base import Bound, noise_to_signal
from .forms import SLOPES, Craig, Form, Geometric, ScalarBound, Subsets

_ONE = Constant(1.0)


def _for_regressor(sigma: Data, regressor: Distribution, form: Form) -> Bound:
    if not isinstance(regressor, Distribution):
        raise TypeError(f"regressor must be a Distribution, like Normal(1.0), not {regressor!r}.")
    return ScalarBound(noise_to_signal(sigma), regressor, form)


def constant(sigma: Data, *, m: int, q: int, outer: bool = False, sharp: bool = False) -> Bound:
    """Bound the interval for a constant in noise, φ = 1 (the paper's Theorem 3 and Corollary 4).

        P(sup|θ - θ*| >= ε)  <= 4 (m - q) · ((1 + exp(-ε²/2σ²)) / 2)ⁿ⁻¹
        P(outer radius >= ε) <= 4 (m - q) · ((1 + exp(-ε²/8σ²)) / 2)ⁿ⁻¹

    Args:
        sigma: The square root of the noise's variance proxy.
        m: The number of sums.
        q: The confidence level is 1 - q/m.
        outer: Whether to bound the outer interval's radius.
        sharp: Whether to take this project's sharper bound, which docs/bounds.md proves. It has
            (m - 1)/q for m - q, and at least the first exponent for both sizes.

    Returns:
        A `Bound`.

    Example:
        >>> round(float(constant(3**-0.5, m=2, q=1).radius(delta=0.1, n=400)), 5)
        0.11129
    """
    if sharp:
        return unbounded(sigma, _ONE, m=m, q=q, outer=outer, sharp=True)
    return bounded(sigma, 1, m=m, q=q, outer=outer)


def bounded(
    sigma: Data, phi_min: Data, *, m: int, q: int, outer: bool = False, sharp: bool = False
) -> Bound:
    """Bound the interval for regressors that stay away from 0 (Theorem 6 and Corollary 7).

        P(sup|θ - θ*| >= ε)  <= 4 (m - q) · ((1 + exp(-φ_min² ε²/2σ²)) / 2)ⁿ⁻¹
        P(outer radius >= ε) <= 4 (m - q) · ((1 + exp(-φ_min² ε²/8σ²)) / 2)ⁿ⁻¹

    Args:
        sigma: The square root of the noise's variance proxy.
        phi_min: A positive number that |φ| is never below.
        m: The number of sums.
        q: The confidence level is 1 - q/m.
        outer: Whether to bound the outer interval's radius.
        sharp: Whether to take this project's sharper bound, which docs/bounds.md proves. It has
            (m - 1)/q for m - q, and the first exponent for both sizes.

    Returns:
        A `Bound`.
    """
    m, q = checks.level(m, q)
    published = Geometric(factor=4.0 * (m - q), weight=1 / 4 if outer else 1.0)
    form = Geometric(factor=4 * (m - 1) / q) if sharp else published
    return ScalarBound(noise_to_signal(sigma, phi_min=phi_min), _ONE, form)


def unbounded(
    sigma: Data,
    regressor: Distribution,
    *,
    m: int,
    q: int,
    outer: bool = False,
    sharp: bool = False,
) -> Bound:
    """Bound the interval for random regressors (Theorem 10).

        P(sup|θ - θ*| >= ε) <= 4 (m - q) · ((1 + E exp(-φ² ε²/σ²)) / 2) ^ ((n - 1)/4)

    The regressors must be independent. The paper asks only that they be identically distributed,
    which is not enough.

    Args:
        sigma: The square root of the noise's variance proxy.
        regressor: The distribution of φ. One of your own needs a `laplace_complement`.
        m: The number of sums.
        q: The confidence level is 1 - q/m.
        outer: Whether to bound the outer interval's radius. Only the sharp bound can.
        sharp: Whether to take this project's sharper bound, which docs/bounds.md proves:
            4 (m - 1)/q · ((1 + E exp(-φ² ε²/2σ²)) / 2)ⁿ⁻¹.

    Returns:
        A `Bound`.
    """
    m, q = checks.level(m, q)
    if sharp:
        form = Geometric(4 * (m - 1) / q, tangent=bool(outer) and type(regressor) in SLOPES)
    elif outer:
        raise ValueError(
            "The paper has no outer bound for unbounded regressors. Pass sharp=True as well."
        )
    else:
        form = Geometric(factor=4.0 * (m - q), weight=2.0, pace=1 / 4)
    return _for_regressor(sigma, regressor, form)


def gaussian(
    sigma: Data, sigma_phi: Data, *, m: int, q: int, outer: bool = False, sharp: bool = False
) -> Bound:
    """Bound the interval for independent Gaussian regressors (Corollary 11).

        P(sup|θ - θ*| >= ε) <= 4 (m - q) · ((1 + 1/√(1 + 2 σ_φ² ε²/σ²)) / 2) ^ ((n - 1)/4)

    Args:
        sigma: The square root of the noise's variance proxy.
        sigma_phi: The standard deviation of φ, whose mean is 0.
        m: The number of sums.
        q: The confidence level is 1 - q/m.
        outer: Whether to bound the outer interval's radius. Only the sharp bound can.
        sharp: Whether to take this project's sharper bound, as in `unbounded`.

    Returns:
        A `Bound`.
    """
    ratio = noise_to_signal(sigma, sigma_phi=sigma_phi)
    return unbounded(ratio, Normal(1.0), m=m, q=q, outer=outer, sharp=sharp)


def normal_noise(sigma: Data, regressor: Distribution = _ONE, *, m: int, q: int) -> Bound:
    """Bound the interval and the outer radius for Gaussian noise: the tightest at a moderate δ.

        P(size >= ε) <= 2 (m - 1)/q · (2/π) ∫ g(c / sin²t)ⁿ⁻¹ dt, over 0 < t < π/2,

    where c = ε²/2σ² and g(c) = (1 + E exp(-cφ²))/2. It is this project's own result, proved in
    docs/bounds.md.

    Args:
        sigma: The most that the noise's standard deviation is.
        regressor: The distribution from which each φ is drawn independently.
        m: The number of sums.
        q: The confidence level is 1 - q/m.

    Returns:
        A `Bound`.
    """
    m, q = checks.level(m, q)
    return _for_regressor(sigma, regressor, Craig(factor=2 * (m - 1) / q))


def large_deviation(sigma: Data, regressor: Distribution = _ONE, *, m: int, q: int) -> Bound:
    """Bound the interval with an exponent that grows with q: the tightest at a very small δ.

        P(sup|θ - θ*| >= ε) <= 2ʳ⁺¹ · C(m - 1, r)/C(q, r) · (E exp(-4K(r + 1 - K)/(r + 1)² · cφ²))ⁿ

    for the best r <= q, where c = ε²/2σ² and K is the number of heads in r tosses of a coin. For a
    small ε the exponent is r/(r + 1) · nc · Eφ², where the paper has 1/2 for r/(r + 1). It is this
    project's own result, proved in docs/bounds.md. With pinned signs it holds for n - 2.

    Args:
        sigma: The square root of the noise's variance proxy.
        regressor: The distribution from which each φ is drawn independently. For any regressors
            with |φ| >= φ_min, pass `Constant(φ_min)`.
        m: The number of sums.
        q: The confidence level is 1 - q/m.

    Returns:
        A `Bound`, which is never above the sharp one.

    Example:
        >>> print(f"{large_deviation(1.0, m=100, q=5).tail(epsilon=0.5, n=400):.1e}")
        1.8e-11
    """
    m, q = checks.level(m, q)
    return _for_regressor(sigma, regressor, Subsets(m=m, q=q))


def half_tail(epsilon: Data, n: Data, *, sigma: Data, phi_min: Data = 1) -> Array:
    """Bound the error of the estimate from one half of one sign vector (Lemmas 2 and 5).

        P(|U₊/A₊ - θ*| >= ε) <= 2 · ((1 + exp(-φ_min² ε²/2σ²)) / 2)ⁿ⁻¹

    Args:
        epsilon: The error, in the units of θ.
        n: The number of rows.
        sigma: The square root of the noise's variance proxy.
        phi_min: A positive number that |φ| is never below.

    Returns:
        The bound on that probability, at most 1.
    """
    ratio = noise_to_signal(sigma, phi_min=phi_min)
    return ScalarBound(ratio, _ONE, Geometric(factor=2.0)).tail(epsilon, n)
