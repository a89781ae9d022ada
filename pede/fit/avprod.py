"""The public name of AVPROD's matrix type."""

from ..algebra.avprod import Panels

__all__ = ["Panels"]
