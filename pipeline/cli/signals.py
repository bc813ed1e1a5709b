"""Stop a command cleanly when it is told to."""

import os
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

STOPPED = "Stopped. Finished work is kept: run the same command to resume."

_PATIENCE_SECONDS = 5
# It reads the number of each signal that the command gets, and a zero once Python has acted on one.
_WATCHDOG = """
import os, select, signal, sys, time
command, patience, message, *numbers = sys.argv[1:]
deadline = None
while select.select([0], [], [], deadline and max(deadline - time.monotonic(), 0))[0]:
    number = os.read(0, 1)
    if number in (b"", b"\\0"):
        sys.exit()
    if str(number[0]) in numbers:
        deadline = time.monotonic() + (0.5 if deadline else float(patience))
if os.getppid() == int(command):
    try:
        print(message, file=sys.stderr, flush=True)
    finally:
        os.kill(int(command), signal.SIGKILL)
"""


class _Signalled(BaseException):
    """Unlike KeyboardInterrupt, it is not caught and silenced by the argument parser."""


@contextmanager
def stop_on_signals() -> Iterator[None]:
    """On Ctrl-C, SIGTERM or a closed terminal, unwind, say how to resume, and exit with 1.

    Unwinding ends workers, cancels batch jobs and frees the run folder. A second signal ends the
    process at once, and so does a first that compiled code ignores for five seconds.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    numbers = [signal.SIGINT, signal.SIGTERM]
    if sys.platform == "win32":
        numbers.append(signal.SIGBREAK)  # Ctrl-Break, which other programs send for want of SIGTERM
    elif signal.getsignal(signal.SIGHUP) == signal.SIG_DFL:  # not nohup
        numbers.append(signal.SIGHUP)
    report_unraisable = sys.unraisablehook

    def unwind(number: int, frame: object) -> None:
        for each in numbers:
            signal.signal(each, signal.SIG_DFL)
        stand_down()
        raise _Signalled

    def stop_anyway(unraisable: Any) -> None:
        # Python drops an exception raised inside a finaliser or a callback from compiled code.
        if unraisable.exc_type is _Signalled:
            print(STOPPED, file=sys.stderr, flush=True)
            os._exit(1)
        report_unraisable(unraisable)

    with ExitStack() as stack:
        stand_down = stack.enter_context(_watchdog(numbers))
        for number in numbers:
            stack.callback(signal.signal, number, signal.signal(number, unwind))
        stack.callback(setattr, sys, "unraisablehook", report_unraisable)
        sys.unraisablehook = stop_anyway
        try:
            yield
        except BaseException:
            # A library may have wrapped the signal's exception in one of its own.
            if signal.getsignal(signal.SIGTERM) is unwind:
                raise
            print(STOPPED, file=sys.stderr)
            sys.exit(1)


@contextmanager
def _watchdog(numbers: list[signal.Signals]) -> Iterator[Callable[[], None]]:
    """End this process if it leaves a signal unanswered. Yields the function that answers.

    Python acts on a signal only between its own instructions, and compiled code that is stuck may
    hold up every thread. So the watchdog is a small process of its own.
    """
    if sys.platform == "win32":
        yield lambda: None
        return
    words = [os.getpid(), _PATIENCE_SECONDS, STOPPED, *map(int, numbers)]
    with subprocess.Popen(
        [sys.executable, "-I", "-S", "-c", _WATCHDOG, *map(str, words)],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        start_new_session=True,
    ) as watchdog:
        assert watchdog.stdin is not None
        pipe = watchdog.stdin.fileno()
        os.set_blocking(pipe, False)
        earlier = signal.set_wakeup_fd(pipe, warn_on_full_buffer=False)

        def stand_down() -> None:
            signal.set_wakeup_fd(earlier)
            with suppress(OSError):
                os.write(pipe, b"\0")

        try:
            yield stand_down
        finally:
            signal.set_wakeup_fd(earlier)
            watchdog.kill()
