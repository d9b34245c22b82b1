"""How scanners and cameras measure: chosen pixels, centred k-space, coils, and blur."""

from .coils import Coils
from .convolution import Convolution
from .masks import MAX_CHANNELS, KSpace, Pixels

__all__ = ["MAX_CHANNELS", "Coils", "Convolution", "KSpace", "Pixels"]
