"""All that tells whether a caller's function has changed, and keeps a copy that cannot."""

from .copies import EditedArrayError, PickledByValue, is_callers, snapshot
from .digests import Digest
from .fingerprints import Fingerprint, Traced, afresh, as_it_is_now, fingerprint, keyed, settled

__all__ = [
    "Digest",
    "EditedArrayError",
    "Fingerprint",
    "PickledByValue",
    "Traced",
    "afresh",
    "as_it_is_now",
    "fingerprint",
    "is_callers",
    "keyed",
    "settled",
    "snapshot",
]
