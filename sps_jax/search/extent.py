"""How far functions of θ reach over a region that is known only by its members.

Each function has a crowd of its best members so far. New points come from them: steps along the
local least-squares ellipsoid, differences of two members, and small shifts. A long step is bent so
that the predictions move in a straight line, which is how a ridge runs. Only members are kept, so
an end is never too far out; one that keeps moving is reported as infinite.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_FAR = 1e3  # In standard errors. An end beyond this has run on past the search.
_ROUNDS, _PATIENCE = 150, 8
_DRIFT = 0.1  # If an endless arm moves an end by this share of the width, neither has settled.


class Terrain(NamedTuple):
    """A region about `estimate`, for noise of about the size `scale`.

    `linearised(bases, points)` gives JᵀJ at each point, and Jᵀe, where e is how far the residuals
    there are from the straight line that leaves the base. `tries` is a round's points for an end.
    """

    estimate: np.ndarray
    scale: float
    contains: Callable[[np.ndarray], np.ndarray]
    linearised: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
    tries: int


class Found(NamedTuple):
    """Each function's ends, and the members that were met on the way."""

    lower: np.ndarray
    upper: np.ndarray
    members: np.ndarray


def _frames(grams: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Matrices L with LᵀJᵀJ L = I, but for directions in which the model is all but flat."""
    grams = np.where(
        np.isfinite(grams).all((-2, -1), keepdims=True), grams, np.diag(floor**2) * _FAR**2
    )
    lengths = np.maximum(np.sqrt(np.einsum("...ii->...i", grams)), floor)
    values, axes = np.linalg.eigh(grams / lengths[..., None] / lengths[..., None, :])
    return axes / np.sqrt(np.maximum(values, 1e-14))[..., None, :] / lengths[..., None]


def _unit(vectors: np.ndarray) -> np.ndarray:
    vectors = np.nan_to_num(vectors, posinf=0, neginf=0)
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(lengths, lengths, 1)


class _Search:
    def __init__(
        self, terrain: Terrain, values: Callable[[np.ndarray], np.ndarray], rng: np.random.Generator
    ) -> None:
        self.terrain, self.rng, self.d = terrain, rng, len(terrain.estimate)
        self.scores = lambda points: np.nan_to_num(
            np.hstack([-(x := values(points)), x]), nan=-np.inf, posinf=np.inf, neginf=-np.inf
        )
        centre = terrain.estimate[None]
        gram = terrain.linearised(centre, centre)[0][0]
        self.floor = np.maximum(np.sqrt(np.diag(gram)) / _FAR, 1e-150)
        self.frame = terrain.scale * _frames(gram, self.floor)
        self.inverse = np.linalg.pinv(self.frame * self.floor[:, None]) * self.floor
        self.compass = _unit(rng.normal(size=(64, self.d))).T
        self.origin = self.scores(centre)[0]
        probes = self.scores(centre + 1e-3 * self.frame.T) - self.origin
        self.error = 1e3 * np.linalg.norm(np.nan_to_num(probes, posinf=0, neginf=0), axis=0)

    def first_members(self) -> np.ndarray:
        rays = _unit(self.rng.normal(size=(4 * self.terrain.tries, self.d))) @ self.frame.T
        lengths = np.geomspace(0.02, 2 + self.d**0.5, len(rays))[:, None]
        points = self.terrain.estimate + np.vstack([0 * rays[:1], lengths * rays])
        return points[self.terrain.contains(points)]

    def scout(self, members: np.ndarray) -> np.ndarray:
        """Points about the members that lie farthest in random directions, and about any others.

        With few rows a region has thin arms, which need not start near any end.
        """
        rng, count = self.rng, self.terrain.tries * min(self.d, 4)
        offsets = members - self.terrain.estimate
        reaches = rng.normal(size=(count, self.d)) @ self.inverse @ offsets.T
        chosen = np.where(
            rng.random(count) < 0.7, reaches.argmax(1), rng.integers(len(members), size=count)
        )
        bases, (outward, sideways) = offsets[chosen], 10 ** rng.uniform(-2, -0.3, (2, count, 1))
        shifts = rng.normal(size=(count, self.d)) @ self.frame.T / self.d**0.5
        steps = outward * bases + sideways * (shifts + bases - rng.permutation(bases))
        # Differences alone stay within an arm that is flat, however thin it is.
        others = members[rng.integers(len(members), size=count)]
        leaps = 10 ** rng.uniform(-1, 0.3, (count, 1)) * (members[chosen] - others)
        return members[chosen] + np.where(rng.random((count, 1)) < 0.3, leaps, steps)

    def spread(self, members: np.ndarray) -> np.ndarray:
        """How far the members reach in some fixed directions, in standard errors."""
        return ((members - self.terrain.estimate) @ self.inverse.T @ self.compass).max(0)

    def propose(self, crowds: np.ndarray, ends: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """New points for these `ends`, whose `crowds` come best first. Steps go up to `reach`."""
        rng, (count, size, d), tries = self.rng, crowds.shape, self.terrain.tries
        best, each = crowds[:, 0], np.arange(count)[:, None]
        frames = self.terrain.scale * _frames(self.terrain.linearised(best, best)[0], self.floor)
        probes = best[:, None] + 1e-3 * np.concatenate([0 * frames[..., :1], frames], -1).mT
        gains = self.scores(probes.reshape(-1, d)).reshape(count, d + 1, -1)[each[:, 0], :, ends]
        uphill = _unit(gains[:, 1:] - gains[:, :1])[:, None]

        shape = (count, tries, 1)
        length = reach[:, None, None] * 10 ** (-2.3 * rng.random(shape))
        across = rng.normal(size=(count, tries, d)) / d**0.5
        across -= uphill * (across * uphill).sum(-1, keepdims=True)
        sideways = np.minimum(length**0.5, 1) * 10 ** rng.uniform(-1.2, 0.3, shape)
        steps = (length * uphill + sideways * across) @ frames.mT
        bases = crowds[each, (size * rng.random((count, tries)) ** 3).astype(int)]
        first, second = crowds[each, rng.integers(size, size=(2, count, tries))]
        steps = np.where(
            rng.random(shape) < 0.3, steps / 10 + rng.random(shape) * (first - second), steps
        )
        points, long = bases + steps, (length[..., 0] > 0.1) & (rng.random((count, tries)) < 0.8)
        points[long] = self.bend(bases[long], points[long])
        return points.reshape(-1, d)

    def bend(self, bases: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Two steps of Gauss and Newton's, back to the ridge that leads from `bases`."""
        for _ in range(2 if len(points) else 0):
            grams, slopes = self.terrain.linearised(bases, points)
            local = _frames(grams, self.floor)
            back = (local @ (local.mT @ np.nan_to_num(slopes)[..., None]))[..., 0]
            sizes = [
                np.linalg.norm(x @ self.inverse.T, axis=1, keepdims=True)
                for x in (back, points - bases)
            ]
            points = points - np.where(sizes[0] < sizes[1], back, 0)
        return points


def _climb(
    state: _Search, members: np.ndarray, wanted: np.ndarray, known: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Push out the `wanted` ends from these members, where others have reached the `known` scores.

    The result is all the members, their scores, and which ends ran on past the search.
    """
    terrain, origin = state.terrain, state.origin
    scores, size = state.scores(members), 4 + terrain.tries // 4
    history, reach = [scores.max(0)], np.ones(len(origin))
    progress = 1e-3 * min(state.d, 4) ** 2 / 2  # The share of the width that counts as moving.
    spreads = [state.spread(members)]
    for _ in range(_ROUNDS):
        best, then = history[-1], max(0, len(history) - 1 - _PATIENCE)
        ever = np.maximum(best, known)
        far = (best - origin > _FAR * state.error) & (state.error > 0)
        width = np.minimum(ever + np.roll(ever, len(ever) // 2), 3 * (ever - origin) + state.error)
        stalled = (best - history[then] <= progress * width) & (len(history) > _PATIENCE)
        moving = wanted & ~far & ~stalled
        spreading = (spreads[-1] > (1 + 12 * progress) * spreads[then]).any()
        if not moving.any() and (far.any() or not spreading):
            break
        ends = np.flatnonzero(moving)
        order = np.argsort(-scores[:, ends], axis=0, kind="stable")[np.arange(size) % len(members)]
        moves = [state.scout(members)]
        moves += [state.propose(members[order.T], ends, reach[ends])] if len(ends) else []
        points = np.vstack(moves)
        new = points[terrain.contains(points)]
        if len(new):
            members, scores = np.vstack([members, new]), np.vstack([scores, state.scores(new)])
        history.append(scores.max(0))
        spreads.append(state.spread(members))
        gained = (history[-1] - best) / np.maximum(state.error, 1e-300)
        reach = np.where(gained > 0.2 * np.minimum(reach, 1), 1.6 * reach, reach / 1.6).clip(1, 100)
    return members, scores, far | (moving & (history[-1] >= known))


def search(
    terrain: Terrain,
    values: Callable[[np.ndarray], np.ndarray],
    rng: np.random.Generator,
    known: np.ndarray | None = None,
) -> Found:
    """The least and the greatest of each column of `values(points)`, from any `known` members."""
    with np.errstate(all="ignore"):
        state = _Search(terrain, values, rng)
        members = state.first_members() if known is None else known
        best, varies = np.full(len(state.origin), -np.inf), state.error > 0
        endless = np.zeros(len(best), bool)
        if len(members):
            members, scores, endless = _climb(state, members, varies, best)
            best = scores.max(0)
        if endless.any() and (varies & ~endless).any():
            # Far out on an endless arm, the other functions may go where they cannot near home.
            tips = members[np.unique(np.argsort(-scores[:, endless], axis=0)[:4])]
            more, scores, also = _climb(state, tips, varies & ~endless, best)
            gain, width = np.maximum(*np.split(scores.max(0) - best, 2)), np.add(*np.split(best, 2))
            one_sided = np.logical_or(*np.split(endless, 2))
            endless |= also | np.tile(~one_sided & (gain > _DRIFT * width), 2)
            members, best = np.vstack([members, more]), np.maximum(best, scores.max(0))
    lower, upper = np.split(np.where(endless, np.inf, best), 2)
    return Found(-lower, upper, members)
