"""Fingerprints of users' functions, by which a study knows that its stored trials are stale.

Pickles do not serve. They name an importable function instead of holding its code, and cloudpickle
adds file names and line numbers. `joblib.Memory` compares the source of one function alone.
"""

from .parameters import stored_value
from .values import Fingerprint, fingerprint

# A store keeps these beside a solver's parameters, none of which can have such a name.
SOURCE_KEY, REVISION_KEY = "source code", "revision number"

__all__ = ["REVISION_KEY", "SOURCE_KEY", "Fingerprint", "fingerprint", "stored_value"]
