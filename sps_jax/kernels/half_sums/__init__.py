"""The sums over the two halves of each sign vector, for one whole series."""

from jax import Array
from jaxtyping import Bool, UInt32

from ..platform import tuned, with_plain_derivative
from ..sums import Sums, Terms
from . import cpu, plain

_chosen = with_plain_derivative(tuned(plain.half_sums, cpu=cpu.half_sums))


def half_sums(
    signs: UInt32[Array, "words vectors"], terms: Terms, far: Bool[Array, ""] | None = None
) -> Sums:
    """The sums of `terms`, whose energies must not be negative.

    If `far` is given, a half that lacks a far value keeps its own digits. It says whether the
    series is already known to have one.
    """
    return _chosen(signs, terms, far)
