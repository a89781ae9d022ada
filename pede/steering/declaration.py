"""The terms in which the keyword table is written."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

from ..mpdef import MAX_LABEL, single
from ..mpmod import Settings
from ..mptext import nearest_integer, refusal

LARGEST = 1e30  # of a real setting; most are held as float32
INITIAL = object()  # in `Keyword.off`: a field that only the rule sets returns to its initial value


class Block(IntEnum):
    """What the data lines after a keyword are."""

    NONE = 0
    PARAMETER = 1
    CONSTRAINT = 2
    WCONSTRAINT = 3
    MEASUREMENT = 4
    COMMENT = 5
    PARDISO = 6
    BROKEN = 7  # after a header without its numbers


@dataclass(frozen=True)
class Argument:
    """One number on a keyword's line."""

    name: str
    target: str = ""  # the field of Settings that takes it
    convert: Callable[[float], float] = nearest_integer
    default: float | None = None  # if missing or ignored; None leaves the field alone
    required: bool = False
    limits: tuple[float, float] = (-MAX_LABEL, MAX_LABEL)  # refused outside
    above: float = -math.inf  # ignored unless greater
    clamp: tuple[float, float] = (-math.inf, math.inf)

    def value(self, keyword: str, given: float | None) -> float | None:
        low, high = self.limits
        if given is None and self.required:
            raise refusal(f"`{keyword}` needs a number, as in `{keyword} {self.name}`.")
        if given is not None and not low <= given <= high:
            raise refusal(f"`{keyword}` has {self.name} = {given:.10g}. Give a value from {low:.10g} to {high:.10g}.")
        if given is None or given <= self.above:
            return self.default
        return self.convert(min(max(given, self.clamp[0]), self.clamp[1]))


def real(name: str, target: str = "", **options: Any) -> Argument:
    return Argument(name, target, **{"convert": single, "limits": (-LARGEST, LARGEST), **options})


Values = list[Any]  # one number or None for each argument
Rule = Callable[[Settings, Values], str | None]  # may return a warning


@dataclass(frozen=True)
class Keyword:
    name: str
    help: str
    arguments: Sequence[Argument] = ()
    sets: Mapping[str, Any] = field(default_factory=dict)  # fields that the keyword alone sets
    rule: Rule | None = None  # what `arguments` and `sets` cannot say
    off: Mapping[str, Any] = field(default_factory=dict)  # for `name=False`, where the initial value will not do
    repeats: bool = False  # any number of its one argument
    text: str = ""  # the name of its argument, if that is the rest of the line
    block: Block | None = None  # the block that it opens; NONE closes one
    unused: bool = False  # it has no effect, and `help` is the reason
    in_files_only: bool = False  # not an argument of `solve`
    aliases: Sequence[str] = ()

    @property
    def usage(self) -> str:
        words = [each.name if each.required else f"[{each.name}]" for each in self.arguments]
        return " ".join(filter(None, [self.name, self.text, *words, "..." * self.repeats]))

    def apply(self, settings: Settings, numbers: Sequence[float]) -> str | None:
        """Change the settings; perhaps return a warning."""
        arguments = [*self.arguments] * (max(len(numbers), 1) if self.repeats else 1)
        given = [*numbers, *[None] * len(arguments)]
        values = [each.value(self.name, number) for each, number in zip(arguments, given, strict=False)]
        changes = {each.target: value for each, value in zip(arguments, values, strict=True) if each.target}
        for target, value in {**self.sets, **changes}.items():
            if value is not None:
                setattr(settings, target, value)
        return self.rule(settings, values) if self.rule else None

    def switch_off(self, settings: Settings) -> None:
        initial = Settings()
        for target in filter(None, [*self.sets, *(each.target for each in self.arguments)]):
            setattr(settings, target, getattr(initial, target))
        for target, value in self.off.items():
            setattr(settings, target, getattr(initial, target) if value is INITIAL else value)
