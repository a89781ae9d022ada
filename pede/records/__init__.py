"""Records in memory, and in files of every format."""

from .memory import Records

__all__ = ["Records"]
