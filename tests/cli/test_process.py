"""The command as a process: its streams, its signals, its arguments and its memory."""

import errno
import os
import signal
import subprocess
import sys

import jax
import pytest
from typer.testing import CliRunner

from jaxcr.cli import console, main
from tests.helpers import ROOT, messages

FIT = ["fit", str(ROOT / "examples" / "data" / "appliance.csv"), "--family", "exponential"]
posix = pytest.mark.skipif(sys.platform == "win32", reason="POSIX pipes and signals")


@posix
@pytest.mark.ci
def test_the_files_are_written_although_nobody_reads_the_output(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "jaxcr", *FIT, "--no-cache", "--plot", tmp_path / "p.png"]
    result = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, text=True, cwd=ROOT)
    os.close(writer)
    assert (result.returncode, messages(result.stderr)) == (0, [])
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


def test_output_that_cannot_be_printed_is_reported_after_the_files_are_written(tmp_path, monkeypatch):
    def full(text, file, **_):
        if file is sys.stdout:
            raise OSError(errno.ENOSPC, "No space left on device")
        file.write(text)

    monkeypatch.setattr(console, "print", full, raising=False)
    result = CliRunner().invoke(main.app, [*FIT, "--no-cache", "--plot", str(tmp_path / "p.png")])
    assert (result.exit_code, messages(result.stderr)) == (2, ["error: standard output: No space left on device"])
    assert (tmp_path / "p.png").exists()


@posix
@pytest.mark.parametrize("start", [["-m", "jaxcr"], ["jaxcr"]])
def test_ctrl_c_while_jax_is_imported_ends_the_command_quietly(start, tmp_path):
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin" / "jaxcr").write_text("from jaxcr.cli.main import main")
    swallow = f"import signal\ntry: signal.raise_signal({signal.SIGINT:d})\nexcept BaseException: pass"
    (tmp_path / "jax.py").write_text(swallow)
    # A process that was started in the background ignores Ctrl-C.
    (tmp_path / "sitecustomize.py").write_text("import signal\nsignal.signal(2, signal.default_int_handler)")
    result = subprocess.run(
        [sys.executable, *start, "--version"],
        capture_output=True,
        cwd=tmp_path / "bin",
        env=os.environ | {"PYTHONPATH": f"{tmp_path}:{ROOT}"},
    )
    assert (result.returncode, result.stderr) == (130, b"")


@pytest.mark.parametrize("error", [MemoryError(), jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: allocating 9 TB")])
def test_running_out_of_memory_has_a_message_and_an_exit_code_of_its_own(error, monkeypatch):
    def read(*arguments, **keywords):
        raise error

    monkeypatch.setattr("jaxcr.cli.options.read", read)
    result = CliRunner().invoke(main.app, [*FIT, "--no-cache"])
    assert (result.exit_code, result.stderr[:20]) == (3, "error: out of memory")


def test_on_windows_only_a_path_from_the_home_folder_is_expanded(monkeypatch):
    arguments, seen = ["fit", "~/a.csv", "--unknown", "?", "--formula", "~ x*z"], []
    monkeypatch.setattr(sys, "argv", ["jaxcr", *arguments])
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setattr(main, "app", lambda given, prog_name: seen.extend(given))
    monkeypatch.setattr(main.gc, "freeze", lambda: None)
    main.main()
    assert seen == ["fit", os.path.expanduser("~/a.csv"), *arguments[2:]]
