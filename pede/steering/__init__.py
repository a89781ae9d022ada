"""From steering text, or the arguments of `solve`, to `Settings`."""

from .arguments import settings_from
from .filenames import is_text_name
from .reader import read_steering
from .reference import keyword_help

__all__ = ["is_text_name", "keyword_help", "read_steering", "settings_from"]
