"""Transmission line parameters and instrument transformer errors, from PMU data.

The names in `__all__` are the public API, and keep working in later releases. All else is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from linecal.api import InputError, Network, Results, estimate, load_network

__version__ = "0.1.0"
__all__ = ["InputError", "Network", "Results", "__version__", "estimate", "load_network"]


def __getattr__(name: str) -> Any:
    # On first use, so that a process that needs no numerics does not pay for importing them.
    if name in __all__:
        return getattr(import_module("linecal.api"), name)
    raise AttributeError(f"module 'linecal' has no attribute {name!r}")
