"""The argument parser of the subcommands."""

from __future__ import annotations

import argparse
from typing import NoReturn

from ..wording import suggestion


class ToolParser(argparse.ArgumentParser):
    """Offers the nearest option for one that it does not know."""

    def error(self, message: str) -> NoReturn:
        unknown = [word for word in message.partition("unrecognized arguments:")[2].split() if word.startswith("-")]
        known = {name.lstrip("-"): name for name in self._option_string_actions}
        hint = suggestion(unknown[0].lstrip("-").partition("=")[0], known) if unknown else ""
        super().error(f"{message}.{hint}" if hint else message)
