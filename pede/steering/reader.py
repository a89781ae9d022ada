"""Read steering files: decide what each line is, and pass it on."""

from __future__ import annotations

import io
import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..mpdef import Code, PedeError
from ..mpmod import Settings
from ..mptext import DECIMAL_COMMA, LOOKALIKES, Numbers, plain, quoted, read_numbers, refusal, split_at_number
from ..wording import suggestion
from . import filenames
from .blocks import DATA, DROPPED, OTHER, FileBlocks
from .declaration import Block, Keyword
from .draft import ARGUMENTS, Draft
from .keywords import KEYWORDS
from .matching import find_keyword, negates
from .remarks import located
from .scanner import Lead
from .textfile import TextFile

ECHOED_LINES = 50
FIRST_WORD = re.compile(r"([^\s=:,;]*)[\s=:,;]*(.*)", re.DOTALL)
FILE_SIGNS = re.compile(r"--|%|[,;]$|[^ -~]")  # with these, a file may have another name than its line
# How many numbers a header may have. The second of a Constraint is ignored.
HEADER_NUMBERS = {Block.CONSTRAINT: (1, 2), Block.WCONSTRAINT: (1, 2), Block.MEASUREMENT: (2, 2)}


def read_steering(path: Path, settings: Settings | None = None, lines: Sequence[str] = ()) -> Settings:
    """The settings that a steering file, the text files it lists and the `lines` of --set give.

    Keywords win over `settings`.
    """
    draft = Draft(settings or Settings())
    read_with_listed(os.fspath(path), draft, lines)
    return draft.finish()


def read_with_listed(name: str, draft: Draft, lines: Sequence[str] = ()) -> None:
    """The listed text files are read after the whole steering file, so they override it. `lines` override both."""
    if not os.path.exists(name):
        raise filenames.not_found(name)
    file = open_text(name, Code.STEERING_OPEN_ERROR, draft)
    draft.settings.echo = draft.settings.echo or file.first_lines(ECHOED_LINES)
    reader = FileReader(file, draft, [])
    reader.read()
    for line in lines:
        read_listed_aside(reader, draft)
        file = TextFile(io.BytesIO(os.fsencode(line)), f"--set {quoted(line)}")
        reader = FileReader(file, draft, [], reader.fortran)
        reader.read()
    read_listed(reader, draft)


def read_listed(reader: FileReader, draft: Draft) -> None:
    for name in reader.listed or ():
        FileReader(open_text(name, Code.TEXT_OPEN_ERROR, draft), draft, None).read()


def read_listed_aside(reader: FileReader, draft: Draft) -> None:
    """A data line after this continues the block of `reader`, unless its terms would join a listed file's row."""
    block = draft.open_block
    table = draft.measurements if block == Block.MEASUREMENT else draft.constraints
    rows = len(table.origins)
    read_listed(reader, draft)
    draft.open_block = Block.NONE if block in HEADER_NUMBERS and len(table.origins) > rows else block


def open_text(name: str, code: Code, draft: Draft) -> TextFile:
    try:
        with open(name, "rb") as source:
            file = TextFile(source, name)
    except OSError as error:
        message = f"{quoted(name, 4096)} cannot be read: {error.strerror}. Check its name and permissions."
        raise PedeError(code, message) from None
    if filenames.RESULT_NAME.search(name):
        check_result(file)
    draft.settings.text_files.append(file.name)
    return file


def check_result(file: TextFile) -> None:
    """Lines without their header would be ignored, or be taken for the terms of an open Constraint."""
    first = plain(file.line(0)) if len(file) else ""
    if first.lower().startswith("parameter"):
        return
    if "checking input only" in first:
        raise refusal(f"{file.name} is a listing of the input check and holds no solution. List the result of a fit.")
    raise refusal(f"{file.name} does not begin with `Parameter`, as a result does. List the result of a finished fit.")


def first_word(text: str) -> tuple[str, str]:
    word, rest = FIRST_WORD.findall(text)[0]
    return word, rest


class FileReader:
    """Reads one file. `listed` takes the text files that it names; None forbids naming files."""

    def __init__(self, file: TextFile, draft: Draft, listed: list[str] | None, fortran: bool = False) -> None:
        self.file, self.draft, self.listed = file, draft, listed
        self.remarks = draft.remarks
        self.roles = np.full(len(file), DATA)
        self.values: dict[int, list[float]] = {}  # of the rows that the scanner left to us
        self.fortran = fortran

    def read(self) -> None:
        file, settings = self.file, self.draft.settings
        rows, weighted = [-1], [settings.iwcons > 0]
        for row in self._rows_to_interpret():
            if row >= len(self.roles):  # `end` has cut them off
                break
            if self._is_data(row):
                continue
            with located(file.place(row)):
                self.roles[row] = self._interpret(row)
            if weighted[-1] != (settings.iwcons > 0):
                rows.append(row)
                weighted.append(not weighted[-1])
        blocks = FileBlocks(file, self.roles, self.draft)
        leads = file.leads[: len(self.roles)]
        in_parameters = blocks.blocks == Block.PARAMETER
        unread = (leads == Lead.IRREGULAR) | ((leads == Lead.NAMED_NUMBERS) & ~in_parameters)
        for row in np.flatnonzero(unread & (self.roles == DATA)).tolist():
            block = int(blocks.blocks[row])
            if block != Block.COMMENT or len(file.line(row).split()) == 1 or " -- " in file.line(row):
                with located(file.place(row)):
                    self._read_data(row, Block(block))
        file.replace_values(self.values)
        blocks.collect(np.array(weighted)[np.searchsorted(rows, np.arange(len(self.roles)), "right") - 1])

    def _rows_to_interpret(self) -> list[int]:
        """Regular data lines and headers need no second look, but for the first header of each spelling."""
        leads, counts = self.file.leads, self.file.counts
        settled = (leads == Lead.NAMED_NUMBERS) | ((leads == Lead.NUMBERS) & (counts > 1))
        for index, word in enumerate(self.file.words):
            keyword = find_keyword(word)
            if keyword and keyword.block in (Block.PARAMETER, *HEADER_NUMBERS):
                fewest, most = HEADER_NUMBERS.get(keyword.block, (3, 3))
                rows = np.flatnonzero((leads == index) & (counts >= fewest) & (counts <= most))[1:]
                self.roles[rows], settled[rows] = keyword.block, True
        return list(np.flatnonzero(~settled).tolist())

    def _is_data(self, row: int) -> bool:
        """A short cut for long Comment blocks."""
        line = self.file.line(row).strip()
        return line[:1].isdigit() and " " in line and not FILE_SIGNS.search(line) and not os.path.exists(line)

    def _interpret(self, row: int) -> int:
        """Act on a line and return its role. A keyword wins over a file of its name, unless that has . or / in it."""
        line, place = self.file.line(row), self.file.place(row)
        text = plain(line.partition("%")[0]).strip(",; ")
        if not text or line.translate(LOOKALIKES).startswith("*"):
            return OTHER
        name, weight = filenames.split_weight(line)
        found = filenames.existing(name)
        head, rest = split_at_number(text)
        word, after = first_word(text)
        keyword = None if re.search(r"[./\\0-9]", word) else find_keyword(word)
        if found and (not keyword or filenames.looks_like_file(name) or weight):
            self._add_file(found, weight, place)
            return OTHER
        if not head:
            return DATA
        if not keyword:
            if filenames.looks_like_file(name) or weight:
                raise filenames.not_found(filenames.tidy(name))
            word, after = first_word(head)
            keyword, after = find_keyword(word), f"{after} {rest}".strip()
        if not keyword:
            raise self._unknown(text)
        if found and os.path.isfile(found):
            self.remarks.note(place, f"{quoted(name)} is taken as a keyword. Write {quoted('./' + name)} for the file.")
        self._check_spelling(word, keyword, place)
        return self._act(keyword, after, row)

    def _unknown(self, text: str) -> PedeError:
        if text[0] in "#*":
            hint = " A comment starts with `!`, or with `*` in the first column."
        else:
            hint = suggestion(first_word(text)[0], (keyword.name for keyword in KEYWORDS.values()))
        return refusal(
            f"Unknown keyword {quoted(text)}; a file of that name is not found in {os.getcwd()} either.{hint} "
            "`pede --keywords` lists the keywords."
        )

    def _check_spelling(self, word: str, keyword: Keyword, place: str) -> None:
        if keyword.block == Block.WCONSTRAINT:
            self.remarks.note(place, "Wconstraint is weighted as the manual describes; the Fortran drops the weights.")
        if word.lower() in KEYWORDS:
            return
        if negates(word, keyword):
            raise refusal(f"{quoted(word)} is no keyword, and would act as `{keyword.name}`. Remove the line.")
        if word[0] in "#*":
            text = f"{quoted(word)} acts as `{keyword.name}`. A comment starts with `!`, or `*` in the first column."
            self.remarks.warn("keywords that look like comments", place, text)
        else:
            self.remarks.note(place, f"{quoted(word)} is taken as `{keyword.name}`.")

    def _add_file(self, name: str, weight: str, place: str) -> None:
        if self.listed is None:
            raise refusal(f"{quoted(name, 4096)} is a file, but only the main steering file can name files. Move it.")
        if not filenames.is_text_file(name):
            self.draft.add_binary(name, filenames.read_weight(weight, name), self.fortran)
            return
        self.listed.append(name)
        if weight:
            self.remarks.warn("weights of text files", place, "the weight of a text file is ignored.")

    def _act(self, keyword: Keyword, after: str, row: int) -> int:
        """`after` is the plain text that follows the keyword."""
        place = self.file.place(row)
        if keyword.name == "end":
            if after:
                raise refusal(f"`end` must stand alone, but {quoted(after)} follows it.")
            self.roles = self.roles[: row + 1]
        elif keyword.name in ("Cfiles", "fortranfiles"):
            self.fortran = keyword.name == "fortranfiles"
            self._warn_of_ignored(keyword, after, place)
        elif keyword.name == "method":
            name, rest = split_at_number(after)
            self.draft.apply(keyword, self._read_arguments(keyword, rest, place), name, place)
        elif keyword.text:
            typed = re.split(keyword.name, self.file.line(row), maxsplit=1, flags=re.IGNORECASE)[-1].strip()
            self.draft.apply(keyword, [], typed, place)
        elif keyword.unused:
            self.draft.apply(keyword, [], "", place)
        elif keyword.block is None:
            self.draft.apply(keyword, self._read_arguments(keyword, after, place), "", place)
        elif keyword.block != Block.COMMENT:
            return self._read_header(keyword, keyword.block, after, row)
        return OTHER if keyword.block is None else keyword.block

    def _numbers(self, text: str, used: int | None, place: str) -> Numbers:
        numbers = read_numbers(text, used)
        if numbers.doubt:
            self.remarks.warn("lines with doubtful numbers", place, numbers.doubt + ".")
        return numbers

    def _warn_of_ignored(self, keyword: Keyword, text: str, place: str) -> None:
        if text:
            self.remarks.warn(ARGUMENTS, place, f"{quoted(text)} is ignored; the line is read as `{keyword.usage}`.")

    def _read_arguments(self, keyword: Keyword, text: str, place: str) -> list[float]:
        used = None if keyword.repeats else len(keyword.arguments)
        numbers = self._numbers(text, used, place)
        if DECIMAL_COMMA.fullmatch(text) and used:
            self.remarks.warn(ARGUMENTS, place, f"{quoted(text)} is read as two numbers, not as a decimal fraction.")
        surplus = [] if used is None else [f"{value:g}" for value in numbers.values[used:]]
        self._warn_of_ignored(keyword, " ".join(numbers.words + surplus), place)
        return numbers.values[:used]

    def _read_header(self, keyword: Keyword, block: Block, text: str, row: int) -> Block:
        place = self.file.place(row)
        fewest, most = HEADER_NUMBERS.get(block, (3, 3))
        numbers = self._numbers(text, fewest, place)
        self.values[row] = numbers.values
        if block == Block.PARAMETER:
            self._warn_of_ignored(keyword, text if filenames.looks_like_file(text) else "", place)
        elif not fewest <= len(numbers.values) <= most:
            problem = f"{quoted(self.file.line(row).strip())} must be `{keyword.usage}`, with the terms on later lines."
            if not numbers.words:
                raise refusal(problem)
            # Prose that starts with the keyword does no harm, unless terms follow it
            self.remarks.warn(DROPPED, place, f"Wrong text in line: {problem}")
            return Block.BROKEN
        else:
            self._warn_of_ignored(keyword, split_at_number(text)[0], place)
        return block

    def _read_data(self, row: int, block: Block) -> None:
        """An irregular line that starts with a number, which may also be the name of a missing file."""
        line = self.file.line(row)
        name = filenames.tidy(filenames.split_weight(line)[0])
        text = plain(line.partition("%")[0])
        if filenames.starts_like_file(name, in_comments=block == Block.COMMENT):
            raise filenames.not_found(name)
        if block not in (Block.COMMENT, Block.PARDISO, Block.NONE):
            used = 3 if block == Block.PARAMETER else None
            self.values[row] = self._numbers(text, used, self.file.place(row)).values
