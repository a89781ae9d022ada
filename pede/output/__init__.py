"""Settings and State as the `millepede.*` files and the printout."""

from .results import write_outputs

__all__ = ["write_outputs"]
