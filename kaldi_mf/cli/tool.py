"""What all executables share: Kaldi's manners for options, help, logs and exit status."""

import logging
import os
import shlex
import signal
import sys
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from kaldi_mf.errors import MfError, log
from kaldi_mf.io.arguments import parse_arguments
from kaldi_mf.io.streams import ReaderGone, forget_read_ahead
from kaldi_mf.options import Option, flag, option, options_of
from kaldi_mf.progress import LogHandler

Values = dict[str, Any]
Groups = Mapping[str, Mapping[str, Option]]

_TYPE_NAMES = {bool: "bool", int: "int", float: "float", str: "string"}
_LEVEL_NAMES = {logging.DEBUG: "VLOG", logging.INFO: "LOG"}


@dataclass(frozen=True)
class StandardOptions:
    config: str = option("", "File of options, one on each line; may be repeated")
    print_args: bool = option(True, "Print the command line on stderr")
    verbose: int = option(0, "1 or more logs every utterance; -1 logs only warnings")
    help: bool = option(False, "Print this help")


class _KaldiFormat(logging.Formatter):
    def __init__(self, program: str) -> None:
        super().__init__()
        self.program = program

    def format(self, record: logging.LogRecord) -> str:
        # Keys and paths come from files, and must neither split the line nor steer a terminal.
        text = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in record.getMessage())
        return f"{_LEVEL_NAMES.get(record.levelno, record.levelname)} ({self.program}): {text}"


def _describe(name: str, spec: Option) -> str:
    choices = f": {'|'.join(spec.choices)}" if spec.choices else ""
    shown = f"{spec.default:g}" if isinstance(spec.default, float) else str(spec.default).lower()
    text = f"{spec.help}{choices} ({_TYPE_NAMES[type(spec.default)]}, default = {shown or 'none'})"
    return textwrap.fill(
        text, 100, initial_indent=f"  {flag(name):<27} ", subsequent_indent=" " * 30
    )


@dataclass(frozen=True)
class Tool:
    """`arguments` is the usage line; those in brackets are optional.

    `tolerated` options are left out of the help: a recipe's conf file may hold them for others.
    """

    name: str
    summary: str
    arguments: str
    groups: Groups
    run: Callable[[Values, list[str]], int]
    tolerated: Mapping[str, Option] | None = None

    def usage(self) -> str:
        return f"Usage: {self.name} [options] {self.arguments}"

    def help(self) -> str:
        lines = [textwrap.dedent(self.summary).strip(), "", self.usage()]
        for title, group in {
            **self.groups,
            "Standard options": options_of(StandardOptions),
        }.items():
            lines += ["", f"{title}:", *(_describe(name, spec) for name, spec in group.items())]
        return "\n".join(lines)

    def _start(self, argv: Sequence[str]) -> int:
        known = {**(self.tolerated or {}), **options_of(StandardOptions)}
        for group in self.groups.values():
            known |= group
        values, arguments = parse_arguments(["--help"] if "-h" in argv else argv, known)
        if values.get("help") or not argv:
            print(self.help(), file=sys.stdout if argv else sys.stderr, flush=True)
            return 0 if argv else 1
        if values.get("print_args", True):
            print(shlex.join([self.name, *argv]), file=sys.stderr)
        verbosity = values.get("verbose", 0)
        log.setLevel(logging.INFO - 10 * max(-1, min(1, verbosity)))
        if (
            not self.arguments.count("<") - self.arguments.count("[")
            <= len(arguments)
            <= self.arguments.count("<")
        ):
            raise MfError(f"wrong number of arguments ({len(arguments)}). {self.usage()}")
        return self.run(values, arguments)

    def __call__(self, argv: Sequence[str]) -> int:
        handler = LogHandler(sys.stderr)
        handler.setFormatter(_KaldiFormat(self.name))
        log.addHandler(handler)
        try:
            return self._start(argv)
        except (ReaderGone, BrokenPipeError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # Or Python complains as it exits.
            return 128 + signal.SIGPIPE
        except MfError as error:
            log.error("%s", error)
        except OSError as error:
            log.error("%s", f"{error.filename}: {error.strerror}" if error.filename else error)
        except MemoryError:
            log.error("out of memory; split long recordings with a segments file")
        except ModuleNotFoundError as error:
            if error.name != "torch":
                raise
            log.error("training needs PyTorch: install kaldi_mf with the extra [train]")
        finally:
            log.removeHandler(handler)
            forget_read_ahead()
        return 1


def finish(done: int, seen: int) -> int:
    if not seen:
        log.warning("the input has no entries")
    log.info("Done %d out of %d utterances.", done, seen)
    return 0 if done else 1
