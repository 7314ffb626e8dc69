"""What someone who waits can see and do."""

import gc
import io
import os
import signal
import subprocess
import sys
import threading

import jax
import pytest

from jaxcr.runtime import programs, progress
from jaxcr.runtime.eager import attending, eager
from jaxcr.runtime.threads import in_threads, stop_if_abandoned
from tests.helpers import ROOT, messages

PATIENCE = 60  # seconds after which a test gives up; none should wait at all


@pytest.fixture(autouse=True)
def ctrl_c_is_not_ignored():
    """As it is in a job that a shell runs in the background."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


class Stream(io.StringIO):
    def __init__(self, terminal):
        super().__init__()
        self.terminal, self.written = terminal, threading.Event()

    def isatty(self):
        return self.terminal

    def write(self, text):
        super().write(text)
        if "ompiling" in text:
            self.written.set()


@pytest.mark.parametrize("terminal", [True, False])
def test_a_long_wait_says_what_is_going_on_and_a_terminal_is_left_clean(terminal, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream := Stream(terminal))
    with attending(always_show=not terminal), progress.doing("compiling the likelihood"):
        progress.report("Refitting", 5, 20)
        assert stream.written.wait(PATIENCE)
    assert "5 of 20; compiling the likelihood" in stream.getvalue()
    assert stream.getvalue().endswith(" \r" if terminal else "s)\n")


def test_a_script_whose_errors_go_to_a_file_gets_no_display(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Stream(False))
    before = set(threading.enumerate())
    with attending():
        assert set(threading.enumerate()) <= before


def test_ctrl_c_is_heard_while_xla_is_still_compiling(monkeypatch):
    finish, usual = threading.Event(), jax.stages.Lowered.compile

    def slow(lowered):
        if not finish.is_set():  # a Ctrl-C that comes as the thread starts leaves the work to be done again
            os.kill(os.getpid(), signal.SIGINT)
        finish.wait(PATIENCE)
        return usual(lowered)

    program = programs.Program(lambda x: x + 1, what="a test")
    monkeypatch.setattr(programs, "_builds", type(programs._builds)())
    monkeypatch.setattr(jax.stages.Lowered, "compile", slow)
    with pytest.raises(KeyboardInterrupt):
        eager(program)(1.0)
    assert not any(build.compiling.done() for build in programs._builds.values())
    finish.set()
    assert float(eager(program)(1.0)) == 2


def test_ctrl_c_that_lands_in_a_garbage_collection_is_not_lost():
    def callback(phase, _):
        gc.callbacks.remove(callback)
        raise KeyboardInterrupt

    @eager
    def verb():
        gc.callbacks.append(callback)
        gc.collect()
        threading.Event().wait(PATIENCE)

    with pytest.raises(KeyboardInterrupt):
        verb()


def test_work_that_nobody_waits_for_any_more_stops():
    started, stopped = threading.Event(), threading.Event()

    def job(number):
        if number == 0:
            return started.wait(PATIENCE)
        started.set()
        try:
            while True:
                stop_if_abandoned()
        finally:
            stopped.set()

    results = in_threads(job, [0, 1], 2)
    assert next(results)
    results.close()
    assert stopped.wait(PATIENCE)


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.ci
def test_the_command_shows_a_long_job_and_ends_on_ctrl_c_without_a_traceback():
    arguments = ["fit", "examples/data/appliance.csv", "--family", "gamma", "--bootstrap", "3000000"]
    with subprocess.Popen(
        [sys.executable, "-m", "jaxcr", *arguments],
        cwd=ROOT,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        first = process.stderr.readline()
        process.send_signal(signal.SIGINT)
        rest = process.communicate(timeout=PATIENCE)[1]
    assert (first.endswith(" s)\n"), messages(first)) == (True, [])
    assert (process.returncode, "Traceback" in rest) == (130, False)
