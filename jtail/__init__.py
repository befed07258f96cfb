"""Estimate how heavy a tail is, with JAX."""

import lazy_loader

from jtail.runtime import forks as _forks  # noqa: F401  (It watches for forks from now on.)

__version__ = "0.1.0"

# The names are listed in __init__.pyi, and each is imported on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
