"""Files, standard streams and pipes, as Kaldi's extended file names describe them."""

import errno
import io
import os
import stat
import subprocess
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import IO, Protocol

from kaldi_mf.errors import MfError
from kaldi_mf.io.specifiers import split_offset

SIGPIPE = 13  # Windows has no such signal, and so no signal.SIGPIPE.
_CHUNK = 2**22
_MAX_READ_AHEAD = 2**31
_OUT_OF_RESOURCES = (errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.EAGAIN)
# A pipe can be read only once, so what `read_ahead` took from it waits here, by its name.
_read_ahead: dict[str, bytes] = {}


class Readable(Protocol):
    """What the readers of entries need of a binary stream."""

    def read(self, size: int, /) -> bytes:
        """Up to `size` bytes."""
        ...

    def readline(self, size: int, /) -> bytes:
        """A line, of up to `size` bytes."""
        ...


class ReaderGone(Exception):
    """Whoever read our output has all they want. That is no error."""


class WriteError(MfError):
    """No fault of an entry, so the `p` option never skips it."""


def chunks(stream: Readable, size: int = sys.maxsize) -> Iterator[bytes]:
    """The next `size` bytes, or as many as there are, some megabytes at a time."""
    # A buffered `read` loops in C, and would wait on a quiet pipe with a signal still unhandled.
    read = getattr(stream, "read1", stream.read)
    while size and (chunk := read(min(_CHUNK, size))):
        size -= len(chunk)
        yield chunk


def read_up_to(stream: Readable, size: int) -> bytearray:
    """Memory grows with the bytes that arrive, never with what a header claims."""
    data = bytearray()
    for chunk in chunks(stream, size):
        data += chunk
    return data


def read_exactly(stream: Readable, size: int) -> bytearray:
    """So many bytes; fewer are an error."""
    data = read_up_to(stream, size)
    if len(data) < size:
        raise MfError(f"truncated: {size - len(data)} more bytes were expected")
    return data


def _failure(status: int) -> MfError:
    how = f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"
    return MfError(f"the command {how}")


@contextmanager
def _from_command(command: str, own_stdin: bool) -> Iterator[IO[bytes]]:
    stdin = None if own_stdin else subprocess.DEVNULL
    process = subprocess.Popen(command, shell=True, stdin=stdin, stdout=subprocess.PIPE)
    assert process.stdout
    try:
        yield process.stdout
        while process.stdout.read(_CHUNK):
            pass
        if process.wait():
            raise _failure(process.returncode)
    except MfError:
        # A command that failed explains its bad output better than the output does.
        process.stdout.close()
        with suppress(subprocess.TimeoutExpired):
            if process.wait(2) not in (0, -SIGPIPE, 128 + SIGPIPE):
                raise _failure(process.returncode) from None
        raise
    finally:
        process.stdout.close()
        process.kill()
        process.wait()


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        kind = WriteError if error.errno in _OUT_OF_RESOURCES else MfError
        raise kind(error.strerror or str(error)) from error


@contextmanager
def open_file(path: str) -> Iterator[IO[bytes]]:
    """The path is only a path: never a command, standard input or an offset."""
    with _reading(), open(path, "rb") as file:
        yield file


@contextmanager
def open_input(place: str, own_stdin: bool = True) -> Iterator[IO[bytes]]:
    """Commands in a script get no stdin: ffmpeg would eat the rest of a script read from it."""
    if "\0" in place:
        raise MfError("the name holds a NUL byte")
    with _reading():
        if place in _read_ahead:
            yield io.BufferedReader(io.BytesIO(_read_ahead[place]))
        elif place == "-":
            if sys.stdin is None:
                raise MfError("it is closed")
            yield sys.stdin.buffer
        elif place.endswith("|"):
            with _from_command(place[:-1], own_stdin) as stream:
                yield stream
        else:
            path, offset = split_offset(place)
            with open(path, "rb") as file:
                if offset:
                    file.seek(offset)
                yield file


def read_ahead(place: str) -> None:
    """Reads a pipe to its end now. `open_input` then gives the same bytes, as often as asked."""
    with open_input(place) as stream:
        content = read_up_to(stream, _MAX_READ_AHEAD + 1)
        if len(content) > _MAX_READ_AHEAD:
            raise MfError(f"it is over the limit of {_MAX_READ_AHEAD >> 30} GB")
    _read_ahead[place] = bytes(content)


def forget_read_ahead() -> None:
    """Lets the next job in this process run its pipes afresh."""
    _read_ahead.clear()


@contextmanager
def naming(*context: str) -> Iterator[None]:
    """Puts a file and a key in front of the errors raised within."""
    try:
        yield
    except MfError as error:
        raise type(error)(": ".join([*context, str(error)])) from error


def display(place: str) -> str:
    """What a message calls an input."""
    return "standard input" if place == "-" else place


def is_file_name(place: str) -> bool:
    """Whether an output is neither stdout nor a command."""
    return place != "-" and not place.startswith("|")


def write_all(descriptor: int, data: bytes | bytearray) -> None:
    """One call may write only a part."""
    rest = memoryview(data)
    while rest:
        rest = rest[os.write(descriptor, rest) :]


class Sink:
    """Unbuffered: when write returns, the bytes survive this process being killed."""

    def __init__(self, place: str) -> None:
        self.name = "standard output" if place == "-" else place
        self.process: subprocess.Popen[bytes] | None = None
        self.size = 0
        try:
            if place == "-":
                self.descriptor = os.dup(1)
            elif place.startswith("|"):
                source, self.descriptor = os.pipe()
                self.process = subprocess.Popen(place[1:], shell=True, stdin=source)
                os.close(source)
            else:
                with open(place, "wb", buffering=0) as file:
                    self.descriptor = os.dup(file.fileno())
        except OSError as error:
            raise WriteError(f"cannot write {self.name}: {error.strerror}") from error
        self.own_file = place != "-" and stat.S_ISREG(os.fstat(self.descriptor).st_mode)

    def write(self, pieces: Iterable[bytes]) -> None:
        """All of them, or in a file none of them."""
        size = self.size
        complete = False
        try:
            for piece in pieces:
                write_all(self.descriptor, piece)
                size += len(piece)
            self.size = size
            complete = True
        except BrokenPipeError:
            self.close()
            raise ReaderGone from None
        except OSError as error:
            raise WriteError(f"cannot write {self.name}: {error.strerror}") from error
        finally:
            if not complete and self.own_file:
                with suppress(OSError):
                    os.ftruncate(self.descriptor, self.size)

    def can_rewind(self) -> bool:
        """Whether it is a file that holds what we wrote and no more, and is not appended to."""
        status = os.fstat(self.descriptor)
        if not stat.S_ISREG(status.st_mode) or status.st_size != self.size:
            return False
        try:
            import fcntl
        except ImportError:
            return False
        return not fcntl.fcntl(self.descriptor, fcntl.F_GETFL) & os.O_APPEND

    def overwrite_start(self, data: bytes) -> None:
        """Only if it `can_rewind`."""
        os.pwrite(self.descriptor, data, 0)

    def close(self) -> None:
        """Waits for a command, whose failure is an error. Closing twice does nothing."""
        descriptor = self.descriptor
        self.descriptor = -1
        if descriptor < 0:
            return
        try:
            os.close(descriptor)
        except OSError as error:
            raise WriteError(f"cannot write {self.name}: {error.strerror}") from error
        if self.process and self.process.wait():
            raise WriteError(f"cannot write {self.name}: {_failure(self.process.returncode)}")
