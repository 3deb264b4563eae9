"""Slow, literal versions of the definitions, which share no code with the library."""

import itertools
import math
from fractions import Fraction

import numpy as np


def _exact(values):
    return [Fraction(float(v)) for v in values]


def rank(signs, order, theta, y, phi):
    """The paper's Table 2, in rational arithmetic."""
    terms = [f * (v - f * Fraction(theta)) for v, f in zip(_exact(y), _exact(phi), strict=True)]
    rows = [[1] * len(terms), *np.asarray(signs).tolist()]
    sums = [sum(a * t for a, t in zip(row, terms, strict=True)) ** 2 for row in rows]
    return 1 + sum((sums[0], order[0]) > (sums[i], order[i]) for i in range(1, len(rows)))


def _roots(row, y, phi):
    """The roots of the quadratic S₀² - Sᵢ², or none if it vanishes."""
    pairs = list(zip(row, _exact(y), _exact(phi), strict=True))
    u0, a0 = sum(f * v for _, v, f in pairs), sum(f * f for _, _, f in pairs)
    ui, ai = sum(s * f * v for s, v, f in pairs), sum(s * f * f for s, _, f in pairs)
    return [] if abs(ai) == a0 else [(u0 + ui) / (a0 + ai), (u0 - ui) / (a0 - ai)]


def interval(signs, order, q, y, phi):
    """The hull of the region, found by asking Table 2 between all the crossings.

    A region with no interior gives (inf, -inf), unless its rows' closed sets meet in a point.
    """
    signs = np.asarray(signs).tolist()
    roots = [_roots(row, y, phi) for row in signs]
    points = sorted({x for pair in roots for x in pair})
    probes = [points[0] - 1, *points, points[-1] + 1] if points else [Fraction(0), Fraction(1)]
    edges = [-math.inf, *points, math.inf]
    inside = [
        i
        for i, (left, right) in enumerate(itertools.pairwise(probes))
        if rank(signs, order, (left + right) / 2, y, phi) <= len(signs) + 1 - q
    ]
    if sum(bool(pair) or order[i + 1] > order[0] for i, pair in enumerate(roots)) < q:
        return math.inf, -math.inf
    ends = [edges[inside[0]], edges[inside[-1] + 1]] if inside else []
    ends += [estimate(y, phi)] if points else []
    return float(min(ends)), float(max(ends))


def estimate(y, phi):
    energy = sum(f * f for f in _exact(phi))
    return sum(f * v for v, f in zip(_exact(y), _exact(phi), strict=True)) / (energy or 1)


def outer_radius(signs, order, q, y, phi):
    centre, reach = estimate(y, phi), []
    for i, row in enumerate(np.asarray(signs).tolist()):
        tie = math.inf if order[i + 1] > order[0] else -math.inf
        reach.append(max((abs(x - centre) for x in _roots(row, y, phi)), default=tie))
    return float(sorted(reach)[-q])


def region_rank(signs, order, theta, y, phi, psi=None):
    """The rank of the norm of (ΨᵀΨ)^(-1/2) Σ αψε, in rational arithmetic."""
    rational = np.vectorize(lambda v: Fraction(float(v)), otypes=[object])
    y, phi, theta, psi = map(rational, (y, phi, theta, phi if psi is None else psi))
    d = len(theta)
    table = np.hstack([psi.T @ psi, rational(np.eye(d))])
    for i in range(d):  # Gauss-Jordan; the matrix is positive definite.
        table[i] /= table[i, i]
        for j in set(range(d)) - {i}:
            table[j] -= table[j, i] * table[i]
    rows = np.vstack([np.ones(len(y), int), np.asarray(signs)]).astype(object)
    norms = [s @ table[:, d:] @ s for s in (rows * (y - phi @ theta)) @ psi]
    return 1 + sum((norms[0], order[0]) > (norms[i], order[i]) for i in range(1, len(rows)))


def model_p_value(p, noise, jacobian_for):
    """The share of the norms of (ΨᵀΨ)^(-1/2) Ψᵀ(α noise) that are at least the unflipped one."""
    norms, order = [], p.order.tolist()
    for signs in [1, *np.asarray(p.signs)]:
        psi = jacobian_for(signs * noise)
        sums = psi.T @ (signs * noise)
        norms.append(sums @ np.linalg.solve(psi.T @ psi, sums))
    tied = np.isclose(norms, norms[0], rtol=1e-10, atol=0)
    return np.mean(np.where(tied, np.array(order) >= order[0], np.array(norms) > norms[0]))


def assert_share(observed, expected, count, errors=4):
    """A share of `count` independent trials is within `errors` standard errors."""
    tolerance = errors * np.sqrt(expected * (1 - expected) / count)
    assert np.all(np.abs(np.asarray(observed) - expected) <= tolerance), (observed, expected)


def sign_vectors(p):
    return np.vstack([np.ones(p.n), p.signs])


def basis_of(columns):
    return np.linalg.qr(columns / np.linalg.norm(columns, axis=0))[0]


def assert_p_value(found, lengths, tolerance):
    """`lengths` are those of the m sums. Any within `tolerance` of the first may go either way."""
    excess = lengths[1:] - lengths[0]
    least, most = (1 + np.sum(excess > x) for x in (tolerance, -tolerance))
    assert least <= np.round(len(lengths) * found) <= most
