"""Millepede II: least-squares detector alignment with very many global and local parameters.

The names load on first use, so that the `pede` command imports only what its job needs.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import fumili, kernels, rigidbody
    from .api import solve
    from .mille import Mille, read, read_batches
    from .mpdef import PedeError
    from .records import Records
    from .result import Result

__all__ = ["Mille", "PedeError", "Records", "Result", "fumili", "kernels", "read", "read_batches", "rigidbody", "solve"]

_MODULES = {
    "Mille": "mille",
    "PedeError": "mpdef",
    "Records": "records",
    "Result": "result",
    "read": "mille",
    "read_batches": "mille",
    "solve": "api",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return getattr(import_module(f".{_MODULES[name]}", __name__), name)
    if name in __all__:
        return import_module(f".{name}", __name__)
    if name == "__version__":
        return import_module(".mpdef", __name__).VERSION
    raise AttributeError(f"module 'pede' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
