"""The random part of SPS: m - 1 sign vectors, and the permutation that breaks ties."""

import dataclasses
import numbers
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Int, UInt32

from ..kernels import streams
from ..kernels.packed_signs import WORD, in_words, pack, unpack, word_count
from ..kernels.sharding import program
from ..kernels.streams import Purpose, Seed
from ..support import checks

Ties = Literal["random", "accept"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Perturbations:
    """The signs α and the permutation π. Make one with `initialize` or `from_signs`.

    It is what the paper's Table 1 draws, as a pytree in which `n` and `q` are static. It holds no
    data, so one serves any series of n rows.

    Attributes:
        n: The number of rows.
        q: The number of ranks, of m, at which a θ is rejected.
    """

    # Bit b of `_words[w, i]` is set where sign vector i has +1 in row 32 w + b. π is the rank of
    # each `_priority`: the method only compares it with π(0), which needs no sort.
    _words: UInt32[Array, "words m-1"]
    _priority: UInt32[Array, " m"]
    n: int = dataclasses.field(metadata={"static": True})
    q: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def from_signs(
        cls, signs: checks.Data, *, q: int, order: checks.Data | None = None
    ) -> "Perturbations":
        """Use your own signs in place of those that `initialize` would draw.

        That serves to follow a worked example, to compare with another implementation, or to
        enumerate all sign vectors.

        Args:
            signs: The α of the paper's Table 1: +1 or -1, with a row of n for each of the m - 1
                perturbed sums. Leave out the reference sum, whose signs are all +1.
            q: The confidence level is 1 - q/m, if the signs are independent and fair.
            order: π, a permutation of 0..m-1. The default, the identity, gives every tie to the
                perturbed sum, as `ties="accept"` does. Exact coverage needs a random one.

        Returns:
            Perturbations for n rows, for `interval`, `indicator`, `region` and their kin.

        Example:
            >>> import sps_jax as sps
            >>> p = sps.Perturbations.from_signs([[1, -1, 1], [-1, -1, 1]], q=1)
            >>> p
            Perturbations(n=3, m=3, q=1)
            >>> lower, upper, _ = sps.interval(p, [1.0, 2.0, 6.0])  # The halves' extreme means.
            >>> round(float(lower), 3), round(float(upper), 3)
            (1.5, 6.0)
        """
        checks.values("signs", signs, lambda x: (x == 1) | (x == -1), "+1 or -1 throughout")
        array = jnp.asarray(signs)
        if array.ndim != 2 or 0 in array.shape:
            raise ValueError(
                f"signs has shape {array.shape}. Pass one row of n signs for each of the "
                "m - 1 perturbed sums."
            )
        m, q = checks.level(len(array) + 1, q)
        order = np.arange(m) if order is None else order
        priority = jnp.asarray(order)
        if priority.shape != (m,) or not (
            checks.is_traced(order) or np.array_equal(np.sort(np.asarray(order)), np.arange(m))
        ):
            raise ValueError(f"order must be a permutation of 0..{m - 1}, with each value once.")
        return cls(_packed(array), priority.astype(jnp.uint32), array.shape[1], q)

    @property
    def m(self) -> int:
        """The number of sums, the reference sum included."""
        return self._priority.shape[-1]

    @property
    def confidence(self) -> float:
        """The probability 1 - q/m that the region holds the true parameter."""
        return (self.m - self.q) / self.m

    @property
    @program
    def signs(self) -> Int[Array, "m-1 n"]:
        """The signs, unpacked to ±1. They take 32 times the memory of this object."""
        plus = jnp.moveaxis(unpack(self._words), (0, -2), (-1, -2))
        flat = plus.reshape(*plus.shape[:-2], -1)[..., : self.n]
        return jnp.where(flat, jnp.int32(1), jnp.int32(-1))

    @property
    @program
    def order(self) -> Int[Array, " m"]:
        """The permutation π: of two equal sums, the one with the larger π is the larger."""
        return jnp.argsort(jnp.argsort(self._priority)).astype(jnp.int32)

    @property
    def words(self) -> UInt32[Array, "words m-1"]:
        """The packed signs. It is not part of the public API."""
        return self._words

    @property
    def wins(self) -> Bool[Array, " m-1"]:
        """Whether each sign vector wins a tie. It is not part of the public API."""
        return wins_ties(self._priority)

    def __repr__(self) -> str:
        return f"Perturbations(n={self.n}, m={self.m}, q={self.q})"


@program
def _packed(signs: Array) -> UInt32[Array, "words m-1"]:
    return jax.vmap(pack)(in_words(signs.T > 0))


def wins_ties(priority: UInt32[Array, "m *lanes"]) -> Bool[Array, "m-1 *lanes"]:
    """Whether π(i) > π(0), for each sign vector."""
    return priority[1:] >= priority[:1]


def _numbers(count: int, seed: Seed) -> Array:
    """0 .. count - 1, on an axis before any that the `seed` has for many series."""
    return jnp.arange(count).reshape(count, *[1] * (seed.ndim - 1))


def draw_priority(seed: Seed, m: int) -> UInt32[Array, "m *lanes"]:
    """Independent uniform priorities, whose ranks are a uniform permutation."""
    return streams.bits(seed, int(Purpose.ORDER), _numbers(m, seed))


def check_ties(ties: Ties) -> None:
    """Refuse anything but the name of a rule for ties."""
    if not isinstance(ties, str) or ties not in get_args(Ties):
        raise ValueError(
            f'ties is {ties!r}. Pass "random" for an exact level, or "accept" for an interval '
            "that is conservative and never empty."
        )


def draw_signs(seed: Seed, index: Array, vectors: Array) -> UInt32[Array, "..."]:
    """Signs 32 index .. 32 index + 31 of the sign vectors with these numbers."""
    return streams.bits(seed, int(Purpose.SIGNS) + index, vectors)


def draw_word(seed: Seed, index: Array, m: int, pinned: bool) -> UInt32[Array, "m-1 *lanes"]:
    """Likewise for every sign vector."""
    word = draw_signs(seed, index, _numbers(m - 1, seed))
    if not pinned:
        return word
    first_sign, second_sign = np.uint32(1), np.uint32(2)
    return jnp.where(index == 0, (word | first_sign) & ~second_sign, word)  # A4: +1, then -1.


@program
def draw_perturbations(
    key: Array, labels: Array | None, *, n: int, m: int, q: int, pinned: bool, ties: Ties = "random"
) -> Perturbations:
    """`initialize` without its checks."""
    seed = streams.seed_of(key)
    words = jax.vmap(lambda index: draw_word(seed, index, m, pinned))(jnp.arange(word_count(n)))
    if labels is not None:
        by_block = words

        def spread(block: Array) -> Array:
            return pack(by_block[block // WORD] >> (block % WORD)[:, None] & 1)

        words = lax.map(spread, in_words(labels.astype(jnp.uint32)))
    identity = jnp.arange(m, dtype=jnp.uint32)  # It gives every tie to the perturbed sum.
    return Perturbations(words, draw_priority(seed, m) if ties == "random" else identity, n, q)


def block_labels(blocks: Any, n: int) -> np.ndarray | Array:
    """Each row's block, numbered from 0 in the order of the labels."""
    traced = checks.is_traced(blocks)
    labels = jnp.asarray(blocks) if traced else np.asarray(blocks)
    if labels.ndim == 0:
        return np.arange(n, dtype=np.uint32) // min(checks.integer("blocks", blocks), n)
    if labels.shape != (n,):
        raise ValueError(
            f"blocks has shape {labels.shape}, but there are {n} rows. "
            "Pass a block length, or one label for each row."
        )
    if labels.dtype.kind not in "biu":
        raise TypeError(
            f"blocks must hold integer labels, not {labels.dtype}. "
            "Use np.unique(labels, return_inverse=True)[1]."
        )
    if traced:
        return jnp.unique(labels, return_inverse=True, size=n)[1]
    return np.unique(labels, return_inverse=True)[1]


def check_signs_fit(n: int, m: int, max_bytes: float) -> None:
    """Refuse signs that would take more than `max_bytes`."""
    checks.fits("The packed signs", 4 * word_count(n) * m, max_bytes, "Use a smaller m")


def initialize(
    key: Array,
    n: int,
    *,
    m: int,
    q: int,
    pinned: bool = False,
    blocks: checks.Data | None = None,
    max_bytes: float = checks.MAX_BYTES,
    ties: Ties = "random",
) -> Perturbations:
    """Draw the signs and the permutation for n rows at confidence 1 - q/m (the paper's Table 1).

    Args:
        key: A JAX key. Choose it before you see the result. With one key, the signs for fewer
            rows or a smaller m are the first of those for more.
        n: The number of rows.
        m: The number of sums: the reference sum, and m - 1 perturbed ones. A larger m makes the
            endpoints depend less on the key.
        q: The confidence level is 1 - q/m. `choose_m_q` gives a pair for a confidence.
        pinned: Fix the first two signs (or blocks) at +1 and -1, as the paper's A4 does. That
            keeps intervals bounded, but breaks exact coverage for m > 2.
        blocks: A block length, or one integer label for each row. The rows of a block share a
            sign, so their noise may be dependent. The level is exact for independent blocks, and
            approximate for a correlated series. This goes beyond the paper.
        max_bytes: Refuse signs that would take more memory than this. Each takes one bit.
        ties: `"random"` orders equal sums by a random permutation, as the paper does, and the
            level is exact. `"accept"` counts every tie for θ: the level is then at least 1 - q/m,
            and an interval is never empty. The signs are the same.

    Returns:
        The perturbations, for `interval`, `indicator`, `region` and their kin.

    Example:
        >>> import jax
        >>> import sps_jax as sps
        >>> sps.initialize(jax.random.key(0), 24, m=100, q=5).confidence
        0.95
    """
    check_ties(ties)
    n = checks.integer("n", n)
    m, q = checks.level(m, q)
    check_signs_fit(n, m, max_bytes)
    labels = None if blocks is None else block_labels(blocks, n)
    if pinned and (n < 2 or (isinstance(labels, np.ndarray) and not labels.any())):
        raise ValueError(
            "pinned=True fixes two signs, so it needs n >= 2 and at least two blocks. "
            "Add rows, or leave pinned off."
        )
    key = streams.typed_key(key)
    return draw_perturbations(key, labels, n=n, m=m, q=q, pinned=bool(pinned), ties=ties)


def key_from(key: Any) -> jax.Array:
    """A JAX key, from a key or an integer seed."""
    if isinstance(key, numbers.Integral):
        if not 0 <= int(key) < 2**63:
            raise ValueError(f"The seed is {key}. Use a whole number from 0 to 2**63 - 1.")
        with jax.enable_x64(True):  # Otherwise JAX drops the seed's upper 32 bits.
            return jax.random.key(int(key))
    key = streams.typed_key(key)  # By way of the host, it is tied to no device.
    data = jnp.asarray(np.asarray(jax.random.key_data(key)))
    return jax.random.wrap_key_data(data, impl=jax.random.key_impl(key))


@program
def draw_permutations(key: Array, *, n: int, m: int) -> Int[Array, "m-1 n"]:
    """A uniform permutation of the rows for each sign vector, apart from its signs."""
    seed = streams.derive(streams.seed_of(key), Purpose.PERMUTATIONS)
    draws = streams.bits(seed, jnp.arange(m - 1)[:, None], jnp.arange(n)[None])
    return jnp.argsort(draws, axis=1).astype(jnp.int32)
