"""Signs that the rows of a block share, drawn a word at a time.

Block b takes the sign that row b would have had, which lies in word b // 32.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int, UInt32

from ..kernels.packed_signs import WORD, pack
from ..method.perturbations import block_labels
from ..support import checks


class Runs(NamedTuple):
    """Blocks of one `length`. The rows of a word then have all their signs in a single word."""

    length: Int[Array, ""]

    def labels(self, n: int) -> Int[Array, " n"]:
        """Each row's block."""
        return jnp.arange(n, dtype=jnp.int32) // self.length

    def word(self, draw: Callable[[Array], Array], number: Array) -> Array:
        """The signs of one word of rows, from `draw`, which gives a word of the blocks' signs."""
        labels = (WORD * number + jnp.arange(WORD, dtype=jnp.int32)) // self.length
        return _picked(draw(number // self.length)[None], labels % WORD)


class Labelled(NamedTuple):
    """Blocks from a label for each row.

    The rows of word w need only the words `needed[w]`, and `places[w]` counts along their bits.
    """

    needed: Int[Array, "words most"]
    places: Int[Array, "words 32"]

    def labels(self, n: int) -> Int[Array, " n"]:
        """Each row's block."""
        words = jnp.take_along_axis(self.needed, self.places // WORD, 1)
        return (WORD * words + self.places % WORD).ravel()[:n]

    def word(self, draw: Callable[[Array], Array], number: Array) -> Array:
        """The signs of one word of rows, from `draw`, which gives a word of the blocks' signs."""
        needed, places = (jnp.take(x, number, 0, mode="clip") for x in self)
        return _picked(jax.vmap(draw)(needed)[places // WORD], places % WORD)


Blocks = Runs | Labelled


def _picked(words: UInt32[Array, "#32 vectors series"], bits: Int[Array, "32"]) -> Array:
    """A word whose row t has bit `bits[t]` of `words[t]`."""
    return pack(words >> bits.astype(jnp.uint32)[:, None, None] & 1)


def _check_pinned(pinned: bool, *, is_one_block: bool) -> None:
    if pinned and is_one_block:
        raise ValueError("pinned=True fixes two blocks' signs. Use two blocks, or leave it off.")


def blocks_of(blocks: Any, n: int, pinned: bool) -> Blocks | None:
    """The blocks of n rows, from a length or from a label for each row."""
    if blocks is None:
        return None
    if checks.is_traced(blocks):
        raise TypeError("blocks cannot be traced. Close over a length or a NumPy array of labels.")
    if not np.ndim(blocks):
        length = min(checks.integer("blocks", blocks), n)
        _check_pinned(pinned, is_one_block=length == n)
        return Runs(jax.device_put(np.int32(length)))
    labels = np.asarray(block_labels(blocks, n))
    _check_pinned(pinned, is_one_block=not labels.any())
    labels = np.pad(labels, (0, -n % WORD), mode="edge").reshape(-1, WORD)
    words = labels // WORD
    ordered = np.sort(words, 1)
    ranks = np.cumsum(np.diff(ordered, axis=1, prepend=ordered[:, :1]) > 0, axis=1, dtype=int)
    needed = np.zeros((len(labels), ranks.max() + 1), np.int32)
    np.put_along_axis(needed, ranks, ordered, 1)
    own_ranks = np.empty_like(ranks)
    np.put_along_axis(own_ranks, np.argsort(words, 1), ranks, 1)
    places = (WORD * own_ranks + labels % WORD).astype(np.int32)
    return Labelled(jax.device_put(needed), jax.device_put(places))
