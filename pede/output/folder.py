"""The folder of the output files: backups, atomic renames, and what to do when the disk is full."""

from __future__ import annotations

import errno
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from ..mpdef import Code, PedeError

RES, END, LOG = "millepede.res", "millepede.end", "millepede.log"
HIS, EVE, MON = "millepede.his", "millepede.eve", "millepede.mon"
DEBUG, JSON, PRECISE = "mpdebug.txt", "millepede.json", "millepede-precise.txt"
MODES = "millepede-modes.txt"
FED_BACK = (PRECISE, MODES)  # a steering may list these, and then they are input
RESULTS = (RES, JSON, PRECISE, MODES, EVE, HIS, MON, DEBUG)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure of the file system into end code 41."""
    try:
        yield
    except OSError as error:
        raise PedeError(
            Code.WRITE_ERROR,
            f"Cannot write {os.path.abspath(path) if path.parent.exists() else path}: {error.strerror or error}. "
            "Make room, or use a folder that can be written to. A result file left there is not from this run.",
        ) from None


def sync(path: Path) -> None:
    """Wait until a file, or the names in a folder, are on the disk.

    Else a crash of the machine can leave a name without its content, and a network disk may report its quota too late.
    """
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS):  # some file systems cannot
            raise
    finally:
        os.close(descriptor)


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._published: list[str] = []

    def create(self) -> None:
        with writing(self.path):
            self.path.mkdir(parents=True, exist_ok=True)

    def back_up(self, names: Iterable[str]) -> None:
        """Rename those of `names` that exist to `name~`."""
        for name in names:
            with writing(self.path / name), suppress(FileNotFoundError):
                os.replace(self.path / name, self.path / f"{name}~")

    def retire_results(self, inputs: Iterable[str]) -> None:
        """Back up all that earlier runs left, but for a parameter file that is among this job's `inputs`."""
        listed = set(map(os.path.realpath, inputs))
        kept = [*self._published, *(name for name in FED_BACK if os.path.realpath(self.path / name) in listed)]
        self.back_up(name for name in RESULTS if name not in kept)

    def publish(self, files: Mapping[str, bytes]) -> None:
        """Write all `files`, and only then give them their names, in order."""
        with self._drafts(files) as drafts:
            for name, draft in drafts.items():
                self.back_up([name])
                with writing(self.path / name):
                    os.replace(draft, self.path / name)
                self._published.append(name)
        with suppress(OSError):  # a folder may be writable but not readable
            sync(self.path)

    def withdraw_results(self) -> None:
        """After an abort, remove the results that this run has published."""
        for name in set(self._published) & set(RESULTS):
            with suppress(OSError):
                os.unlink(self.path / name)

    def rewrite_end(self, line: bytes, durable: bool = True) -> None:
        """Replace `millepede.end` without a backup; in place if need be, which takes no new space on the disk."""
        path = self.path / END
        with suppress(PedeError, OSError), self._drafts({END: line}, durable) as drafts:
            os.replace(drafts[END], path)
            return
        with writing(path), open(os.open(path, os.O_WRONLY | os.O_CREAT, 0o666), "wb", buffering=0) as file:
            try:
                file.write(line)
            finally:
                file.truncate()  # if nothing could be written, nothing is better than the old code

    @contextmanager
    def _drafts(self, files: Mapping[str, bytes], durable: bool = True) -> Iterator[dict[str, Path]]:
        drafts = {name: self.path / f".{name}.{os.urandom(6).hex()}" for name in files}
        try:
            for name, draft in drafts.items():
                with writing(self.path / name), open(draft, "xb") as file:
                    file.write(files[name])
                    file.flush()
                    if durable:
                        sync(draft)
            yield drafts
        finally:
            for draft in drafts.values():
                with suppress(OSError):
                    os.unlink(draft)
