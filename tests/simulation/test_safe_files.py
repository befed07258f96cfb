"""Links, modes, and file systems that lock or replace badly. Windows is tried with mocks."""

import errno
import itertools
import os
import stat
import sys
from pathlib import Path
from unittest import mock

import filelock
import pytest

import jtail
from jtail import models
from jtail.simulation import safe_files

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="it needs links, modes or flock")


@pytest.fixture(scope="module")
def study():
    return jtail.simulate(models.Pareto(1), jtail.hill, n=20, runs=8, replicates=2)


@posix_only
def test_saving_through_a_link_writes_its_target(study, tmp_path):
    (tmp_path / "elsewhere").mkdir()
    target, link = tmp_path / "elsewhere" / "study", tmp_path / "link"
    target.write_text("stale")
    link.symlink_to(target)
    study.save(link)
    assert link.is_symlink()
    assert jtail.load(target).replicates == 2


@posix_only
@pytest.mark.parametrize("mode", [0o600, 0o666, 0o440])
def test_saving_keeps_the_mode(study, tmp_path, mode):
    path = tmp_path / "study"
    path.touch()
    path.chmod(mode)
    study.save(path)
    assert stat.S_IMODE(path.stat().st_mode) == mode
    assert jtail.load(path).replicates == 2


@posix_only
@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP])
def test_a_file_system_with_no_locks_brings_a_warning(study, tmp_path, code):
    path = tmp_path / "study"
    with (
        mock.patch("fcntl.flock", side_effect=OSError(code, os.strerror(code))),
        pytest.warns(UserWarning, match="cannot lock"),
    ):
        study.save(path)
    assert list(tmp_path.iterdir()) == [path]


def test_a_read_only_folder_on_windows_is_not_called_in_use(study, tmp_path):
    denied = PermissionError(errno.EACCES, "Permission denied")
    with (
        mock.patch.object(filelock.FileLock, "acquire", side_effect=filelock.Timeout("lock")),
        mock.patch.object(Path, "open", side_effect=denied),
        pytest.raises(OSError, match=r"cannot write .*Permission denied"),
    ):
        study.save(tmp_path / "study")


def test_an_open_lock_is_not_removed_on_windows(tmp_path, monkeypatch):
    removed = []
    monkeypatch.setattr(safe_files, "sys", mock.Mock(platform="win32"))
    monkeypatch.setattr(safe_files, "_remove", removed.append)
    for _ in range(2):  # The first must have let go.
        with safe_files.locked(tmp_path / "study"):
            pass
    assert not removed


@pytest.mark.parametrize("refusals", [2, 99])
def test_a_refused_replacement_is_tried_again_for_a_while(study, tmp_path, monkeypatch, refusals):
    path, replace, attempts = tmp_path / "study", os.replace, itertools.count()
    path.write_text("earlier")

    def held_by_a_scanner(source, target):
        if next(attempts) < refusals:
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", held_by_a_scanner)
    monkeypatch.setattr(safe_files, "time", mock.Mock())
    if refusals == 2:
        study.save(path)
        assert jtail.load(path).replicates == 2
    else:
        with pytest.raises(OSError, match="Access is denied"):
            study.save(path)
        assert path.read_text() == "earlier"
    assert list(tmp_path.iterdir()) == [path]
