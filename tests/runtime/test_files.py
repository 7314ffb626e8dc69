import errno
import os
import stat
import subprocess
import sys

import pytest
from typer.testing import CliRunner

from jaxcr.cli.main import app
from jaxcr.runtime.files import write_atomically
from tests.helpers import ROOT

posix = pytest.mark.skipif(sys.platform == "win32", reason="POSIX files")


@posix
@pytest.mark.ci
def test_writing_to_standard_output_adds_to_a_log(tmp_path):
    (log := tmp_path / "log").write_text("earlier\n")
    code = "from jaxcr.runtime.files import *; print('first'); write_atomically('/dev/stdout', b'second')"
    with log.open("a") as output:
        subprocess.run([sys.executable, "-c", code], stdout=output, check=True, cwd=ROOT)
    assert log.read_text() == "earlier\nfirst\nsecond"


@posix
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_replaced_file_keeps_its_permissions(mode, tmp_path):
    (path := tmp_path / "file").touch()
    path.chmod(mode)
    write_atomically(path, b"new")
    assert (path.read_bytes(), stat.S_IMODE(path.stat().st_mode)) == (b"new", mode)


def test_a_file_is_replaced_where_there_are_no_owners_or_permissions(tmp_path, monkeypatch):
    def unsupported(*arguments, **keywords):
        raise OSError(errno.ENOTSUP, "Operation not supported")

    (path := tmp_path / "file").touch()
    monkeypatch.setattr(os, "chown", unsupported, raising=False)
    monkeypatch.setattr(os, "chmod", unsupported)
    write_atomically(path, b"new")
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [b"new"]


@pytest.mark.filterwarnings("default::jaxcr.InferenceWarning")
def test_a_full_disk_does_not_hide_a_finished_study(tmp_path, monkeypatch):
    plan = 'family = "exponential"\nreplicates = 50\nparams = {rate = 1}\nschemes = {only = "complete:n=8"}'
    (path := tmp_path / "study.toml").write_text(plan)
    room = [None]  # for the checkpoint's settings, and nothing more

    def sync(descriptor):
        if not room:
            raise OSError(28, "No space left on device")
        room.pop()

    monkeypatch.setattr(os, "fsync", sync)
    flags = ["--out", str(tmp_path / "table.md"), "--checkpoint", str(tmp_path / "blocks")]
    result = CliRunner().invoke(app, ["study", str(path), *flags])
    assert (result.exit_code, "50 samples a design" in result.stdout) == (2, True)
    assert "goes on without it" in result.stderr
    assert "table.md: No space left" in result.stderr
