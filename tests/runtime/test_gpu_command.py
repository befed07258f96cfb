"""`python -m bench gpu`, as far as a machine with no GPU can test it."""

import subprocess
import sys

import jax
import numpy as np
import pytest

from bench import gpu
from tests.support import ROOT


def test_it_needs_no_package_for_files_or_for_the_cache():
    absent = "pandas pyarrow python_calamine openpyxl xopen charset_normalizer filelock boltons"
    code = f"""
import sys
sys.modules.update(dict.fromkeys({absent!r}.split() + ["cloudpickle", "matplotlib", "optax"]))
import bench.__main__, bench.gpu, jtail
print(jtail.hill([1.0, 2.0, 4.0], 1))
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT)
    assert float(done.stdout or "nan") == pytest.approx(np.log(2)), done.stderr


def test_a_difference_is_relative_and_a_stray_nan_is_far():
    expected = np.array([1.0, 100.0, 1e4, np.nan])
    assert gpu.difference(expected * 1.01, expected) == pytest.approx(0.01)
    assert gpu.difference(np.array([1.0, np.nan, 1e4, np.nan]), expected) == np.inf
    assert gpu.difference(np.array([1.0, 100.0, 1e4, 0.0]), expected) == np.inf


def test_the_table_tells_what_agrees_from_what_differs_or_fails(monkeypatch):
    def checks(dtype):
        x = np.array([1, 2, 4, 8], dtype)
        drifting = iter([1.0, 1.1])
        yield "steady", lambda on: gpu.jtail.hill(jax.device_put(x, on), 2)
        yield "drifting", lambda on: next(drifting)
        yield "broken", lambda on: 1 / 0

    monkeypatch.setattr(gpu, "_checks", checks)
    table = gpu.report("Measured on a card", list(gpu.agreements(jax.devices()[0])), [])
    rows = [line.strip("| ").split(" | ") for line in table.splitlines() if "| float" in line]
    assert table.startswith("# Measured on a card")
    assert [row[1] for row in rows] == ["float32"] * 3 + ["float64"] * 3
    assert [row[-1].split(":")[0] for row in rows] == ["agrees", "DIFFERS", "FAILS"] * 2
