"""Settings in the making: what text files and keyword arguments add to."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..mpdef import Code, PedeError
from ..mpmod import METHODS, InputFile, Settings
from ..mptext import printable, quoted
from ..records.equationfile import holds_equations
from .declaration import Block, Keyword
from .matching import OLD_METHODS, find_method, unknown_method
from .remarks import Remarks
from .rules import finish_settings, set_text
from .tables import FormTable, ParameterTable

ARGUMENTS = "keywords with doubtful arguments"


class Draft:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.remarks = Remarks(settings)
        self.parameters, self.constraints, self.measurements = ParameterTable(), FormTable(), FormTable()
        self.open_block = Block.NONE  # it stays open from one file to the next
        self._fortran_files: list[InputFile] = []
        self._method: tuple[str, str] | None = None  # place and name of the last method line

    def add_binary(self, name: str, weight: float, fortran: bool = False) -> None:
        if os.path.isdir(name):
            raise PedeError(Code.BINARY_OPEN_ERROR, f"{quoted(name, 4096)} is a directory. List the files in it.")
        file = InputFile(Path(name).absolute(), printable(name), weight, holds_equations(name))
        (self._fortran_files if fortran else self.settings.files).append(file)

    def apply(self, keyword: Keyword, numbers: Sequence[float], text: str, place: str) -> None:
        """`text` is the argument of a keyword that takes one."""
        if keyword.unused:
            self.remarks.note(place, f"`{keyword.name}` has no effect. {keyword.help}")
        elif keyword.name == "method":
            self._choose_method(keyword, numbers, text, place)
        elif keyword.text:
            set_text(self.settings, keyword.name, text)
        elif warning := keyword.apply(self.settings, numbers):
            self.remarks.warn(ARGUMENTS, place, warning)

    def switch_off(self, keyword: Keyword) -> None:
        keyword.switch_off(self.settings)
        if keyword.name == "method":
            self._method = None

    def _choose_method(self, keyword: Keyword, numbers: Sequence[float], name: str, place: str) -> None:
        if not name:
            self.remarks.warn(ARGUMENTS, place, "`method` without a name is ignored.")
            return
        if self._method and not find_method(self._method[1]):
            self.remarks.note(self._method[0], f"the unknown method {quoted(self._method[1])} is replaced later.")
        keyword.apply(self.settings, numbers)
        self._method = place, name

    def _settle_method(self, place: str, typed: str) -> None:
        found = find_method(typed)
        if found is None:
            raise unknown_method(place, typed)
        method = self.settings.method = METHODS[OLD_METHODS.get(found, found)]
        if typed.lower() != method.name.lower():
            self.remarks.note(place, f"method {quoted(typed)} is taken as {method.name}.")
        if method.name in ("bandcholesky", "HIP"):
            self.remarks.note(place, f"method {method.name} runs as the manual describes it; the Fortran ignores it.")

    def finish(self) -> Settings:
        settings, warn_rows = self.settings, self.remarks.warn_rows
        if self._method:
            self._settle_method(*self._method)
        settings.files = self._fortran_files + settings.files
        settings.constraints = self.constraints.forms()
        settings.measurements = measured = self.measurements.forms()
        settings.parameters, ignored = self.parameters.merged()
        warn_rows(
            "Parameter lines of zeros that change nothing",
            ignored,
            self.parameters.origins.__getitem__,
            lambda _: "zeros do not undo an earlier value or presigma of the label. Remove the earlier line instead.",
        )
        warn_rows(
            "measurements without effect",
            np.flatnonzero((measured.sigmas <= 0) | (np.diff(measured.starts) == 0)),
            measured.origins.__getitem__,
            lambda _: "a Measurement without a positive sigma or without terms does not affect the parameters.",
        )
        self.remarks.close()
        finish_settings(settings)
        return settings
