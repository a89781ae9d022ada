"""`pede convert`: copy the records of a Mille file into another format."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import numpy as np

from ..mpdef import Code, PedeError
from ..output.folder import sync
from ..output.text import printable
from ..readc import Fault
from ..records import Records
from ..records.faults import FROM_ONE, SALVAGE, damaged_record, spare_bytes
from ..records.reader import RecordReader
from ..records.writer import ROOT_NOTE, Overflow, Sink, container_of
from ..wording import counted
from .streams import send
from .toolparser import ToolParser


def parser() -> ToolParser:
    command = ToolParser("pede convert", description="Copy the records of a Mille file into another format.")
    command.add_argument("input", help="a Mille file in any format")
    command.add_argument("output", help="C binary unless the name ends in .csv or .root; compressed if it ends in .gz")
    form = command.add_mutually_exclusive_group()
    form.add_argument("--double", action="store_true", help="write double precision (default: that of the input)")
    form.add_argument("--single", action="store_true", help="round to single precision")
    form.add_argument("--fortran", action="store_true", help="write Fortran sequential records, in single precision")
    command.add_argument(
        "--skip-damaged", action="store_true", help="leave out damaged records, and stop at a read error"
    )
    return command


def main(arguments: list[str]) -> int:
    options = parser().parse_args(arguments)
    remarks: list[str] = []
    written, single = 0, options.single or options.fortran
    with new_file(options.input, options.output, options.fortran, remarks) as sink:
        for records in sound_records(options.input, options.skip_damaged, remarks):
            sink.write(records, options.double or (records.reals.itemsize == 8 and not single))
            written += len(records)
    remarks += [ROOT_NOTE] * (sink.container == "ROOT")
    done = f"Wrote {counted(written, 'record')} to {options.output}, a {sink.container} file."
    send(sys.stdout, map(printable, [done, *remarks]))
    return 0


def sound_records(name: str, skip_damaged: bool, remarks: list[str]) -> Iterator[Records]:
    """What is left out is told in `remarks`."""
    skipped, first, from_zero = 0, 0, False
    with RecordReader(Path(name), name, remedy=SALVAGE) as reader:
        try:
            for frame in reader:
                records, faults = frame.unpacked()
                remarks += filter(None, [frame.doubt(name)])
                from_zero |= Fault.ZERO_LABEL in faults
                if len(damaged := np.flatnonzero(faults)):
                    first, skipped = first or frame.first + damaged[0] + 1, skipped + len(damaged)
                    if not skip_damaged:
                        raise damaged_record(name, first, faults[damaged[0]])
                yield records[faults == 0] if len(damaged) else records
        except PedeError as error:
            if not (skip_damaged and error.code == Code.READ_ERROR and reader.records):
                raise
            remarks.append(f"Stopped early. {str(error).rpartition('. ')[0]}.")
    if skipped:
        remarks.append(f"Left out {counted(skipped, 'damaged record')}; the first is record {first}.")
    if from_zero:
        remarks.append(f"Some seem to have a label 0 or a local index 0. {FROM_ONE}.")
    if reader.spare_bytes:
        remarks.append(spare_bytes(name))


@contextmanager
def new_file(source: str, name: str, fortran: bool, remarks: list[str]) -> Iterator[Sink]:
    """A sink whose file gets its name only when it is complete. An older file becomes `name~`, as `remarks` tell."""
    target = Path(os.path.realpath(name))
    backup = Path(f"{target}~")
    draft = target.parent / f".pede-convert-{os.urandom(6).hex()}"
    try:
        if target.exists() and not target.is_file():
            raise ValueError("it exists and is no regular file")
        if target.exists() and os.path.exists(source) and target.samefile(source):
            raise ValueError("it is the input. Choose another name")
        if target.exists() and os.path.realpath(source) == str(backup):
            raise ValueError("its backup would replace the input. Remove it first, or choose another name")
        with (
            warnings.catch_warnings(action="error", category=Overflow),
            closing(Sink(draft, *container_of(name, fortran))) as sink,
        ):
            yield sink
        sync(draft)
        if target.exists():
            os.replace(target, backup)
            remarks.append(f"The older file is now {backup if os.path.islink(name) else name + '~'}.")
        os.replace(draft, target)
    except Overflow:
        problem = "some values are beyond the range of single precision. Use --double"
        raise PedeError(Code.WRITE_ERROR, f"Cannot write {name}: {problem}.") from None
    except (OSError, ValueError, ImportError) as error:
        raise PedeError(Code.WRITE_ERROR, f"Cannot write {name}: {getattr(error, 'strerror', error)}.") from None
    finally:
        with suppress(OSError):
            draft.unlink()
