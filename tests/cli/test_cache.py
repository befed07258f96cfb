"""The command's cache of compiled programs."""

import os
import subprocess
import sys

import pytest

from jtail.cli import cache
from tests.support import ROOT, P

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it moves the cache as Linux does")


def fit(home, *flags, **variables):
    environment = {name: value for name, value in os.environ.items() if "JAX" not in name}
    environment |= {"XDG_CACHE_HOME": str(home), "PYTHONPATH": str(ROOT)} | variables
    done = subprocess.run(
        [sys.executable, "-m", "jtail", "fit", "-", *flags],
        input="\n".join(map(str, ["loss", *P])),
        capture_output=True,
        text=True,
        env=environment,
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def programs(home):
    return {path: path.read_bytes() for path in home.glob("jtail/*/*-cache")}


@pytest.mark.slow
def test_it_is_private_reused_and_repaired(tmp_path):
    expected, kept = fit(tmp_path), programs(tmp_path)
    assert kept
    assert (tmp_path / "jtail").stat().st_mode & 0o777 == 0o700
    assert (fit(tmp_path), programs(tmp_path)) == (expected, kept)
    for path, content in kept.items():
        path.write_bytes(content[:200] + b"damage" + content[206:])
    assert fit(tmp_path) == expected
    assert not any(b"damage" in content for content in programs(tmp_path).values())


@pytest.mark.slow
def test_it_can_be_off_or_impossible(tmp_path):
    expected = fit(tmp_path, "--no-cache")
    assert fit(tmp_path, JTAIL_NO_CACHE="1") == expected
    assert not list(tmp_path.iterdir())
    (tmp_path / "jtail").write_text("a file in its place")
    assert fit(tmp_path) == expected


def test_it_is_bounded_over_all_processors(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(cache, "LIMIT_BYTES", 250)
    for age, processor in enumerate("abc"):
        monkeypatch.setattr(cache, "_processor", lambda name=processor: name)
        program = cache._open() / "program-cache"
        assert not program.exists()
        program.write_bytes(bytes(100))
        os.utime(program, (age, age))
        cache._close(program.parent)
    assert sorted(path.parent.name for path in programs(tmp_path)) == ["b", "c"]


def test_xlas_own_folder_and_a_live_process_are_left_alone(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    folder = cache._open()
    tuning = folder / "xla_gpu_per_fusion_autotune_cache_dir"
    tuning.mkdir()
    for name in ("live-cache", "abandoned-cache"):
        (folder / name).write_bytes(bytes(10))
    os.utime(folder / "abandoned-cache", (0, 0))
    cache._close(cache._open())
    assert cache._open() == folder
    assert tuning.is_dir()
    assert [path.name for path in programs(tmp_path)] == ["live-cache"]
