"""Numbers and approximate matching in one line of steering text."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, field

from .mpdef import Code, PedeError

# What editors, spreadsheets and web pages put in the place of blanks and minus signs
LOOKALIKES = {
    **dict.fromkeys([0xA0, 0x202F, 0x205F, 0x3000, *range(0x2000, 0x200B)], " "),
    **dict.fromkeys([0x2212, 0xFE63, 0xFF0D, *range(0x2010, 0x2016)], "-"),
    **dict.fromkeys([0x1A, 0xAD, 0x2060, 0xFEFF, *range(0x200B, 0x2010)], ""),
}
QUOTES = "\"'‘’“”"

NUMBER_START = re.compile(r"(?:[-+] ?)?\.?[0-9]")
TOKEN = re.compile(
    r"""(?P<mantissa> (?:[-+]\ ?)? (?:[0-9]+\.?[0-9]*|\.[0-9]+) )
        (?: [ed] (?P<exponent> [-+]?[0-9]+(?:\.[0-9]*)? )
          | \ ?[ed]\ ? (?P<spaced> (?:[-+]\ ?)?[0-9]++(?:\.[0-9]*+)? ) (?!\w) )?
      | (?P<word> [^\W\d]\w*(?:[-.]\w+)* | \#+ | \*{3,} )""",
    re.VERBOSE | re.IGNORECASE,
)
NOT_FINITE = re.compile(r"nan|inf|infinity|\*+", re.IGNORECASE)
DECIMAL_COMMA = re.compile(r"[-+]?(?:\d*|\d{1,3}(?:\.\d{3})+),\d+(?:[eEdD][-+]?\d+)?|[-+]?\d{1,3}(?:,\d{3})+\.\d*")
PADDED_AFTER_COMMA = re.compile(r"\d,0\d")


@dataclass
class Numbers:
    """What the text after a keyword, or a data line, holds."""

    values: list[float] = field(default_factory=list)
    words: list[str] = field(default_factory=list)
    doubt: str = ""  # why the values may not be those that were meant


def refusal(message: str) -> PedeError:
    return PedeError(Code.BAD_STEERING, message)


def printable(text: str) -> str:
    return text if text.isprintable() else "".join(c if c.isprintable() else " " if c.isspace() else "?" for c in text)


def quoted(text: str, most: int = 80) -> str:
    """The user's text, fit for a one-line message."""
    return "`" + printable(text[:most]) + "..." * (len(text) > most) + "`"


def is_text_name(name: str) -> bool:
    """The Millepede rule: a t and an x among the last four characters."""
    return {"t", "x"} <= set(name[-4:].lower())


def plain(text: str) -> str:
    """With single ASCII blanks, ASCII minus signs and no quotes."""
    return " ".join(re.sub(f"[{QUOTES}]", " ", text.translate(LOOKALIKES)).split())


def split_at_number(text: str) -> tuple[str, str]:
    """The text before the first number, and the rest."""
    number = NUMBER_START.search(text)
    at = number.start() if number else len(text)
    return text[:at].strip(" ,;"), text[at:]


def read_numbers(text: str, used: int | None = None) -> Numbers:
    """The numbers in `plain` text. Any other character separates them; digits inside a name belong to the name.

    A spelling that would shift or change the first `used` numbers (all by default) is refused.
    """
    found = Numbers()
    end = checked = 0
    for token in TOKEN.finditer(text):
        matters = used is None or len(found.values) < used
        if token["word"]:
            if matters and NOT_FINITE.fullmatch(token["word"]):
                raise refusal(f"{quoted(token['word'])} is not a finite number. Put a number in its place.")
            found.words.append(token["word"])
            continue
        if matters or (len(found.values) == used and token.start() <= end + 1):
            check_gap(text, end, token.start())
        if matters:
            checked = token.end()
            if found.values and found.words:
                found.doubt = f"numbers after {quoted(found.words[0])} were used too; only `!` starts a comment"
            elif found.values and token.start() == end:
                found.doubt = f"{quoted(word_at(text, end))} was read as two numbers"
        found.values.append(value_of(token))
        end = token.end()
    if "," in text:
        check_commas(text[: (text + " ").find(" ", checked)], used)
    return found


def value_of(token: re.Match[str]) -> float:
    """Correctly rounded, unless the exponent has a fraction."""
    whole, _, fraction = (token["exponent"] or token["spaced"] or "0").replace(" ", "").partition(".")
    value = float(f"{token['mantissa'].replace(' ', '')}e{whole}")
    return value * 10.0 ** math.copysign(float(f"0.{fraction}"), float(whole))


def word_at(text: str, at: int) -> str:
    return text[:at].rpartition(" ")[2] + text[at:].partition(" ")[0]


def check_gap(text: str, end: int, start: int) -> None:
    """Refuse `1/2`, `1.2.3`, `1_000` and a foreign sign before the number at `start`."""
    gap = text[end:start]
    joined = end > 0 and (gap in ("/", "^", "**") or (not gap and text[start] == "."))
    if joined or not gap[-1:].isascii():
        raise refusal(f"{quoted(word_at(text, start))} is not a number. Write it like -0.125 or 1.25e-1.")


def check_commas(text: str, used: int | None) -> None:
    """Commas may separate numbers, but not where blanks or semicolons do, or where only one number is wanted."""
    items = [item.rstrip(",") for item in re.split("[ ;]", text) if item.strip(",")]
    for item in items:
        if PADDED_AFTER_COMMA.search(item) or ((len(items) > 1 or used == 1) and DECIMAL_COMMA.fullmatch(item)):
            raise refusal(f"{quoted(item)} has a comma inside a number. Write a decimal point, and no digit groups.")


def nearest_integer(value: float) -> int:
    """Halves round away from zero, as Fortran's NINT does."""
    return int(math.copysign(math.floor(abs(value) + 0.5), value))


def score(word: str, keyword: str) -> int:
    """Equal characters met from left to right. At a mismatch the longer rest loses one; equal rests take turns."""
    i = j = equal = 0
    word_lost_last = True
    while i < len(word) and j < len(keyword):
        if word[i] == keyword[j]:
            i, j, equal = i + 1, j + 1, equal + 1
            continue
        surplus = (len(word) - i) - (len(keyword) - j)
        word_lost_last = surplus > 0 or (surplus == 0 and not word_lost_last)
        i, j = i + word_lost_last, j + (not word_lost_last)
    return equal


def resembles(word: str, keyword: str) -> bool:
    """The Millepede rule for misspellings: the score reaches 80 % of the longer length, whatever the case."""
    shorter, longer = sorted((len(word), len(keyword)))
    return 5 * shorter >= 4 * longer and 5 * score(word.lower(), keyword.lower()) >= 4 * longer
