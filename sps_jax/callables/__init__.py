"""All that tells whether a caller's function has changed, and keeps a copy that cannot."""

from .copies import snapshot
from .digests import Digest
from .fingerprints import Fingerprint, Traced, as_it_is_now, fingerprint, keyed, settled
from .freshness import EditedArrayError, afresh
from .reach import is_callers

__all__ = [
    "Digest",
    "EditedArrayError",
    "Fingerprint",
    "Traced",
    "afresh",
    "as_it_is_now",
    "fingerprint",
    "is_callers",
    "keyed",
    "settled",
    "snapshot",
]
