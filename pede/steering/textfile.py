"""A text file, in whatever encoding it was saved, as a table of lines."""

from __future__ import annotations

import codecs
from typing import BinaryIO

import numpy as np

from ..mpdef import Counts
from ..mptext import printable, refusal
from .scanner import scan

LONGEST_LINE = 4_000_000  # characters
CHUNK = 1 << 20
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


class TextFile:
    """The lines that are neither blank nor comments. Arrays have one entry per such line, called a row."""

    def __init__(self, source: BinaryIO, name: str) -> None:
        self.name = printable(name)
        self._text = read_text(source, self.name)
        (self.line_numbers, self._offsets, self.leads, self.counts), self.values, self.words = scan(self._text)
        self.firsts: Counts = np.cumsum(self.counts) - self.counts  # where each row begins in `values`

    def __len__(self) -> int:
        return len(self.leads)

    def place(self, row: int) -> str:
        return f"{self.name} line {self.line_numbers[row]}"

    def line(self, row: int) -> str:
        """Without its `!` comment."""
        start = self._offsets[row]
        return self._text[start : self._text.index(b"\n", start)].partition(b"!")[0].decode()

    def first_lines(self, count: int) -> list[str]:
        lines = self._text[:CHUNK].split(b"\n", count)[:-1]
        return [printable(line[:1024].decode(errors="ignore").expandtabs()).rstrip() for line in lines]

    def replace_values(self, rows: dict[int, list[float]]) -> None:
        chosen, counts = list(rows), np.array([len(values) for values in rows.values()], np.int64)
        self.counts[chosen] = counts
        self.firsts[chosen] = len(self.values) + np.cumsum(counts) - counts
        self.values = np.append(self.values, [value for values in rows.values() for value in values])


def encoding_of(head: bytes) -> str:
    for mark, encoding in MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[:4096:2], head[1:4096:2]
    for encoding, low, high in (("utf-16-le", even, odd), ("utf-16-be", odd, even)):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 50:
            return encoding
    return "utf-8"


def read_text(file: BinaryIO, name: str) -> bytes:
    """As UTF-8 with each line ended by LF. Stops at once at binary data or an endless line."""
    pieces: list[str] = []
    unfinished = 0
    chunk = file.read(CHUNK)
    encoding = encoding_of(chunk)
    decoder = codecs.getincrementaldecoder(encoding)("surrogateescape" if "8" in encoding else "replace")
    while chunk:
        following = file.read(CHUNK)
        piece = decoder.decode(chunk, final=not following)
        if "\0" in piece or (not pieces and chunk.startswith(b"\x1f\x8b")):
            raise refusal(
                f"{name} has the name of a text file but holds binary data. Save it as plain text; or, if it is "
                "a Mille file, give it a name that ends in .bin or .dat."
            )
        ends = [at for at in (piece.find("\n"), piece.find("\r")) if at >= 0]
        if unfinished + min(ends, default=len(piece)) > LONGEST_LINE:
            number = unify("".join(pieces)).count("\n") + 1
            raise refusal(f"{name} line {number} is longer than the limit of {LONGEST_LINE} characters. Split it.")
        unfinished = len(piece) - 1 - max(piece.rfind("\n"), piece.rfind("\r")) + (0 if ends else unfinished)
        pieces.append(piece)
        chunk = following
    text = unify("".join(pieces))
    return (text if text.endswith("\n") else text + "\n").encode()


def unify(text: str) -> str:
    """One kind of line end; bytes that were not UTF-8 are taken as Windows-1252, which includes Latin-1."""
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if text.isascii():
        return text
    for byte in range(128, 256):
        text = text.replace(chr(0xDC00 + byte), bytes([byte]).decode("cp1252", "ignore") or chr(byte))
    return text.replace("\u2028", "\n").replace("\u2029", "\n")
