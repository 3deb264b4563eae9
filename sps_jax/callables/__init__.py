"""All that tells whether a caller's function has changed, and keeps a copy that cannot."""

from .digests import Digest
from .edited_arrays import EditedArrayError
from .fingerprints import Fingerprint, Traced, afresh, as_it_is_now, fingerprint, settled
from .snapshots import snapshot

__all__ = [
    "Digest",
    "EditedArrayError",
    "Fingerprint",
    "Traced",
    "afresh",
    "as_it_is_now",
    "fingerprint",
    "settled",
    "snapshot",
]
