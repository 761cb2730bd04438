"""Files that appear whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from kaldi_mf.errors import MfError


def check_writable(path: str | Path) -> None:
    """Fails before hours of work what would fail after them."""
    if os.path.isdir(path):
        raise MfError(f"cannot write {path}: it is a directory")
    if not os.path.exists(path) and not os.access(Path(path).absolute().parent, os.W_OK):
        raise MfError(f"cannot write {path}: its directory is missing or read-only")


@contextmanager
def whole_file(path: str | Path) -> Iterator[BinaryIO]:
    """A file to write, which takes the place of `path` only if no error is raised within."""
    target = Path(os.path.realpath(path))
    partial = target.with_name(f".{target.name}.{os.getpid()}.partial")
    try:
        if os.path.exists(path) and not os.path.isfile(path):  # A device must not be replaced.
            with open(path, "wb") as file:
                yield file
            return
        try:
            with partial.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise MfError(f"cannot write {path}: {error.strerror}") from error
