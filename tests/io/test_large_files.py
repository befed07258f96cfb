"""Files whose cost must follow their data. Work and memory are counted here, and never timed."""

import io
import sys
from unittest import mock

import numpy as np
import openpyxl
import pyarrow
import pyarrow.parquet
import pytest

import jtail
from jtail.io import sheet, text
from tests.support import python

AMOUNTS = (1000 * np.random.default_rng(0).pareto(2, 12_000)).round(2)
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it reads the peak memory in /proc")


def rows_split_in_python(content):
    """The values of the column x, and how many rows Python's csv had to split for them."""
    split, count = text._split, [0]

    def counting(*arguments):
        for row in split(*arguments):
            count[0] += 1
            yield row

    with mock.patch.object(text, "_split", counting):
        return jtail.read(io.StringIO(content), "x").tolist(), count[0]


def read_in_a_child(path, **options):
    """What is read or refused, and the peak memory in MB."""
    code = f"""
import warnings, jtail
warnings.simplefilter("ignore")
try:
    print(len(jtail.read({str(path)!r}, **{options!r})))
except ValueError as error:
    print(error)
print(next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
"""
    printed, kilobytes = python(code).splitlines()
    return printed, int(kilobytes) / 1000


def test_long_rows_go_in_bulk():
    def split_for(rows):
        lines = (f"{'word ' * 120},{x}\n" for x in np.resize(AMOUNTS, rows))
        values, count = rows_split_in_python("note,x\n" + "".join(lines))
        assert values == np.resize(AMOUNTS, rows).tolist()
        return count

    assert split_for(8 * sheet.HEAD) < 1.1 * split_for(2 * sheet.HEAD)


def test_empty_rows_at_the_end_cost_nothing():
    rows = "".join(f"r{j},{x}\n" for j, x in enumerate(AMOUNTS[:30]))
    values, count = rows_split_in_python("id,x\n" + rows + ",\n" * 100_000)
    assert values == AMOUNTS[:30].tolist()
    assert count < 2 * sheet.HEAD


@on_linux
@pytest.mark.parametrize("corner", ["Z1048576", "XFD500000"])
def test_a_space_far_down_a_workbook(corner, tmp_path):
    book = openpyxl.Workbook()
    for row in [["x"], *AMOUNTS[:30, None].tolist()]:
        book.active.append(row)
    book.active[corner] = " "
    book.save(tmp_path / "far.xlsx")
    printed, peak = read_in_a_child(tmp_path / "far.xlsx")
    assert printed == "30"
    assert peak < 300


@on_linux
def test_a_vast_line_is_refused(tmp_path):
    (tmp_path / "line.csv").write_bytes(b"1.5," * 10**7)
    printed, peak = read_in_a_child(tmp_path / "line.csv")
    assert "a line is over the limit" in printed
    assert peak < 300


@on_linux
def test_a_long_label_in_parquet_stays_a_category(tmp_path):
    codes = np.arange(100_000, dtype=np.int32) % 2
    labels = pyarrow.DictionaryArray.from_arrays(codes, ["a" * 20_000, "b"])
    table = pyarrow.table({"g": labels, "x": np.resize(AMOUNTS, len(codes))})
    pyarrow.parquet.write_table(table, tmp_path / "long.parquet", store_schema=False)
    printed, peak = read_in_a_child(tmp_path / "long.parquet", column="x", by="g")
    assert printed == "100000"
    assert peak < 400
