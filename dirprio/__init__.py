"""Keep the directories you care about cached."""

from importlib import import_module
from typing import TYPE_CHECKING

from dirprio.errors import DirprioError

if TYPE_CHECKING:
    from dirprio.client.api import Client
    from dirprio.client.launch import mount

__version__ = "0.1.0"
__all__ = ["Client", "DirprioError", "mount"]

# Loaded on first use, so that importing any one module of the package stays cheap.
_HOMES = {"Client": "dirprio.client.api", "mount": "dirprio.client.launch"}

if not TYPE_CHECKING:

    def __getattr__(name):
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(_HOMES[name]), name)
