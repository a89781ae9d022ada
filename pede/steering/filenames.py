"""Lines that name a file."""

from __future__ import annotations

import os
import re

from ..mpdef import Code, PedeError, single
from ..mptext import LOOKALIKES, QUOTES, is_text_name, plain, printable, quoted, read_numbers, refusal
from .textfile import encoding_of

LONGEST_NAME = 4096
WEIGHT = re.compile(r"\s--(?:\s|$)")
EXTENSION = re.compile(r"(?<!\s)\.(?![eEdD][-+]?\d+$)[A-Za-z]\w*$")
USUAL_EXTENSION = re.compile(r"\.(?:bin|dat|gz|mil|mille|root|csv|txt|res)\d*$", re.IGNORECASE)
RESULT_NAME = re.compile(r"\.res(?:~|[._-]?\d+)?$", re.IGNORECASE)
RECORDS_START = re.compile(rb"\x1f\x8b|\s*-?\d+\s*[\r\n]|.*\0", re.DOTALL)  # gzip, CSV, binary


def is_text_file(name: str) -> bool:
    """A file with a text name, or a result. Records under a name like that of a result are still records."""
    if not RESULT_NAME.search(name):
        return is_text_name(name)
    try:
        with open(name if os.path.isfile(name) else os.devnull, "rb") as file:
            head = file.read(4096)
    except OSError:
        return True
    return not RECORDS_START.match(head) or "parameter" in head[:100].decode(encoding_of(head), "replace").lower()


def split_weight(line: str) -> tuple[str, str]:
    """The two parts of `name -- weight`."""
    name, *weight = WEIGHT.split(line, maxsplit=1)
    return name.strip(), "".join(weight)


def tidy(name: str) -> str:
    """Without what an editor or a spreadsheet may have added."""
    return name.translate(LOOKALIKES).strip().strip(QUOTES + ",; \t")


def looks_like_file(name: str) -> bool:
    name = tidy(name.partition(" %")[0])
    return len(name) <= LONGEST_NAME and ("/" in name or "\\" in name or bool(EXTENSION.search(name)))


def starts_like_file(name: str, in_comments: bool) -> bool:
    """Whether a line that begins with a number is a file name, such as `2024/run.bin`, rather than data."""
    words = re.split(r"[\s,;]+", name)
    if len(words) == 1:
        return looks_like_file(name) or bool(re.search(r"[_a-cf-zA-CF-Z]", name))
    if in_comments or len(name) > LONGEST_NAME:
        return False
    return bool(USUAL_EXTENSION.search(name)) and not all(re.fullmatch(r"[-+.\deEdD]+", word) for word in words[:2])


def existing(name: str) -> str | None:
    """The spelling under which `name` exists: as typed, tidied, or in an encoding other than the locale's."""
    if len(name) > LONGEST_NAME:
        return None
    spellings = [name, tidy(name), tidy(name.partition(" %")[0])]
    if not name.isascii():
        spellings += [os.fsdecode(name.encode(encoding, "replace")) for encoding in ("utf-8", "cp1252")]
    return next((spelling for spelling in dict.fromkeys(spellings) if os.path.exists(spelling)), None)


def not_found(name: str) -> PedeError:
    code = Code.TEXT_OPEN_ERROR if is_text_file(name) else Code.BINARY_OPEN_ERROR
    if re.match(r"[a-z]{3,}:", name):
        remedy = "Remote files are not read: copy it, or name it by the path of a mounted file system."
    elif re.search(r"[*?$]|^~", name):
        remedy = "Wildcards, ~ and variables are not expanded: write out each name."
    elif name.startswith("#"):
        remedy = "A comment starts with `!`, not with `#`."
    elif RESULT_NAME.search(name) and os.path.exists(f"{name}~"):
        remedy = f"A run that gave no result has renamed it to {quoted(name + '~', LONGEST_NAME)}. List a copy of that."
    else:
        remedy = "Correct the name; a relative one starts at the working directory."
    folder = printable(os.path.dirname(os.path.abspath(name)))
    return PedeError(code, f"file {quoted(name, LONGEST_NAME)} not found in {folder}. {remedy}")


def read_weight(text: str, name: str) -> float:
    values = read_numbers(plain(text.partition("%")[0]), used=1).values
    return checked_weight(values[0] if values else 1.0, name)


def checked_weight(weight: float, name: str) -> float:
    if not 1e-30 <= weight <= 1e30:
        raise refusal(
            f"the weight of {printable(name)} is {weight:g}, but must be positive (1e-30 to 1e30). "
            "To leave a file out, do not list it."
        )
    return single(weight)
