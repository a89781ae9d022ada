"""From steering text, or the arguments of `solve`, to `Settings`."""

from .arguments import settings_from
from .reader import read_steering
from .reference import keyword_help

__all__ = ["keyword_help", "read_steering", "settings_from"]
