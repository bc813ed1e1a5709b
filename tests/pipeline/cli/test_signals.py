import signal
import subprocess
import sys

import pytest

from pipeline.cli.signals import STOPPED

# Compiled code that holds the interpreter's lock, and never looks for a signal.
STUCK = "sum(itertools.repeat(0))"


@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
@pytest.mark.parametrize("work", ["time.sleep(600)", STUCK], ids=["python", "stuck"])
def test_ctrl_c_always_ends_a_command(work):
    status = -signal.SIGKILL if work == STUCK else 1
    program = f"""
import itertools, time
from pipeline.cli import signals
signals._PATIENCE_SECONDS = 1
with signals.stop_on_signals():
    print(flush=True)
    {work}
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", program], **pipes) as command:
        try:
            command.stdout.readline()
            with pytest.raises(subprocess.TimeoutExpired):
                command.wait(0.5)
            command.send_signal(signal.SIGINT)
            _, errors = command.communicate(timeout=60)
        finally:
            command.kill()
    assert (command.returncode, errors.strip()) == (status, STOPPED)


@pytest.mark.parametrize("name", ["SIGINT", "SIGBREAK"])
def test_a_command_unwinds_with_only_the_signals_of_windows(name):
    program = f"""
import signal, sys
from pipeline.cli import signals
if sys.platform != "win32":
    sys.platform, signal.SIGBREAK = "win32", signal.SIGUSR1
    del signal.SIGHUP, signal.SIGKILL
with signals.stop_on_signals():
    try:
        signal.raise_signal(signal.{name})
    finally:
        print("unwound")
"""
    ended = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (ended.returncode, ended.stdout, ended.stderr.strip()) == (1, "unwound\n", STOPPED)
