"""The `feederworth` command."""

import codecs
import errno
import io
import os
import sys
from typing import Annotated

import typer

from pipeline.cli import batteries, cache, feeders, households, meters, studies
from pipeline.cli.signals import stop_on_signals

app = typer.Typer(
    name="feederworth",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

for command in (
    studies.demo,
    studies.init,
    studies.run,
    feeders.check,
    feeders.flow,
    studies.sweep,
    studies.report,
    studies.export,
    studies.keys,
    meters.meters,
    households.fit,
    households.synthesise,
    batteries.train,
    batteries.schedule,
    cache.cache,
):
    app.command()(command)

_USERS_FAULT = {errno.ENOENT, errno.EISDIR, errno.ENOTDIR, errno.EEXIST, errno.EACCES, errno.EROFS}
_PLAIN_SIGNS = str.maketrans({"−": "-", "→": "->"})


@app.callback(invoke_without_command=True)
def _root(
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Home batteries or a feeder upgrade: which, when, and what is waiting worth?"""
    if version:
        from importlib import metadata

        print(f"feederworth {metadata.version('feederworth')}")
        raise typer.Exit


def main(arguments: list[str] | None = None) -> None:
    """Run a command, and exit with 0 on success, 2 for bad input and 1 otherwise."""
    _escape_what_cannot_be_shown()
    # Before NumPy loads. Its threads wait for each other when the cores are busy.
    for library in ("OMP", "OPENBLAS", "MKL"):
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")
    try:
        with stop_on_signals():
            app(arguments, prog_name="feederworth")
    except OSError as error:
        cause = f"{error.filename}: {error.strerror}." if error.filename else str(error)
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            cause += " Free some space and run the same command: finished work is kept."
        _fail(cause, 2 if error.errno in _USERS_FAULT else 1)
    except MemoryError:
        _fail("Out of memory. Give fewer homes, years or files at once, or allow more memory.", 1)
    except Exception as error:
        if not hasattr(error, "bad_input"):
            raise
        _fail(str(error), 2 if error.bad_input else 1)


def _escape_what_cannot_be_shown() -> None:
    """Redirected output on Windows is in a code page, which lacks the letters of many names."""
    codecs.register_error("feederworth", _in_ascii)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="feederworth")


def _in_ascii(error: UnicodeError) -> tuple[str, int]:
    """Our own signs in their plain forms, so that a loss still reads as one, and others escaped."""
    assert isinstance(error, UnicodeEncodeError)
    text = error.object[error.start : error.end].translate(_PLAIN_SIGNS)
    return text.encode("ascii", "backslashreplace").decode(), error.end


def _fail(message: str, status: int) -> None:
    print("error: " + message.replace("\n", "\n       "), file=sys.stderr)
    sys.exit(status)
