"""Keep the directories you care about cached."""

from importlib import import_module
from typing import TYPE_CHECKING

from dirprio.errors import DirprioError

if TYPE_CHECKING:
    from dirprio.client.api import Client
    from dirprio.client.launch import mount
    from dirprio.client.pin_metrics import pin_metrics
    from dirprio.client.pins import pin, pin_status, pins, unpin

__version__ = "0.1.0"
__all__ = ["Client", "DirprioError", "mount", "pin", "pin_metrics", "pin_status", "pins", "unpin"]

# Loaded on first use, so that importing any one module of the package stays cheap.
_HOMES = {"Client": "dirprio.client.api", "mount": "dirprio.client.launch"}
_HOMES |= dict.fromkeys(("pin", "pin_status", "pins", "unpin"), "dirprio.client.pins")
_HOMES["pin_metrics"] = "dirprio.client.pin_metrics"

if not TYPE_CHECKING:

    def __getattr__(name):
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(_HOMES[name]), name)
