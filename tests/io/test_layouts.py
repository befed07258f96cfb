"""Files as people lay them out. Those in `fixtures/files` are invented, from `clean.csv`."""

import bz2
import csv
import gzip
import io
import json
import lzma
import re
import sys
import zipfile

import numpy as np
import pandas as pd
import pyarrow
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jtail
from jtail.cli.fit_report import as_flag
from jtail.cli.main import main
from jtail.io import sheet, totals
from jtail.io.columns import read_table
from jtail.io.messages import Options, ReadError
from tests.io.support import read_groups
from tests.support import DATA, python

FILES = DATA / "files"
CLEAN = pd.read_csv(FILES / "clean.csv")["cost"].to_numpy(float)
COST = "--column", "cost"
sharing_a_fixture = settings(
    max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture]
)


@pytest.fixture(params=["by rows", "in bulk"])
def _route(monkeypatch, request):
    monkeypatch.setattr(sheet, "HEAD", 5000 if request.param == "by rows" else 70)


@pytest.mark.usefixtures("_route")
@pytest.mark.parametrize(
    ("name", "flags", "remark"),
    [
        ("clean.csv", (), None),
        ("subtotals.csv", (), "4 rows with a total"),
        ("subtotals-named.csv", (), "4 rows with a total"),
        ("total-on-top.csv", (), "total or a mean (line 2)"),
        ("total-odd-label.csv", (), "total or a mean (line 202)"),
        ("closing-statistics.csv", (), "4 rows with a total"),
        ("second-table.csv", ("--last-line", "202"), None),
        ("id-fitted.csv", COST, "'BRL'"),
        ("year-fitted.csv", ("--column", "weight"), "'kg'"),
        ("dot-thousands.csv", ("--decimal", "comma"), None),
        ("sentinel-999999.csv", ("--missing", "999999"), "2 rows with the code 999999"),
        ("sentinel-minus-9999.csv", ("--missing=-9999",), "40 rows"),
        ("comments-long.tsv", ("--column", "flow"), "49 rows above"),
        ("comments-short.csv", (), "3 rows above"),
        ("commented-header.txt", ("--column", "flow"), None),
        ("commented-header.txt", (), None),
        ("commented-row.csv", (), "line 82"),
        ("units-row.csv", COST, "units (line 2)"),
        ("units-row.csv", (), "units (line 2)"),
        ("bar-in-quotes.csv", COST, None),
        ("semicolon-in-quotes.csv", (), None),
        ("clean.csv.gz", (), None),
        ("clean.zip", (), None),
    ],
)
def test_it_reads_as_the_clean_file(name, flags, remark):
    column, groups, remarks = read_groups(FILES / name, *flags)
    assert column in ("cost", "flow", "weight")
    assert_array_equal(groups[None], CLEAN)
    assert remark in " ".join(remarks) if remark else not remarks


@pytest.mark.usefixtures("_route")
@pytest.mark.parametrize(
    ("name", "flags", "message"),
    [
        ("second-table.csv", (), "second table starts on line 203"),
        ("comma-in-number.csv", COST, "line 6 has 4 cells, and the header 3"),
        ("comma-in-text.csv", COST, "line 11 has 5 cells, and the header 4"),
        ("missing-cell.tsv", COST, "line 11 has 3 cells, and the header 4"),
        ("id-fitted.csv", (), "'cost' is in 'BRL'"),
        ("year-fitted.csv", (), "'weight' is in 'kg'"),
        ("dot-thousands.csv", (), "--decimal"),
        ("sentinel-999999.csv", (), "999999"),
        ("sentinel-9999.csv", (), "--missing=9999 "),
        ("sentinel-minus-9999.csv", (), "-9999"),
        ("sorted-words-last.csv", (), "line 197"),
        ("first-cell-text.txt", (), "line 1: '>50000' is not a number"),
        ("clean.dta", (), "Stata"),
    ],
)
def test_it_is_refused_with_the_cause(name, flags, message):
    with pytest.raises(ValueError, match=message):
        read_groups(FILES / name, *flags)


@pytest.mark.usefixtures("_route")
@pytest.mark.parametrize("name", ["skip-above.csv", "skip-millions.csv"])
def test_dropping_the_largest_is_no_mere_remark(name):
    assert "warning: 5 of the dropped" in read_groups(FILES / name, "--skip-invalid")[2][-1]


def fitted(capsys, path, *flags):
    assert main(["fit", str(path), "--json", "--exceedance", "0.001", *flags]) == 0
    return json.loads(capsys.readouterr().out)["fits"][0]


@pytest.mark.slow
def test_counts_and_the_full_size(capsys):
    table = pd.read_csv(FILES / "value-count.csv")
    found = fitted(capsys, FILES / "value-count.csv", "--counts", "count")
    expected = jtail.fit(table["visits"].repeat(table["count"]))
    assert_allclose([found["n"], found["gamma"]], [3000, expected.gamma])
    assert (
        jtail.fit(**jtail.read(FILES / "value-count.csv", counts="count")).gamma == found["gamma"]
    )
    top = fitted(capsys, FILES / "top-only.csv", "--k", "50", "--n", "200")
    assert_allclose(top["exceedances"][0]["quantile"], 91_377, atol=1)


@pytest.mark.slow
def test_caps_and_series(capsys, tmp_path):
    capped = pd.DataFrame(
        {"x": CLEAN.clip(max=15000), "open": np.where(CLEAN > 15000, "yes", "no")}
    )
    capped.to_csv(tmp_path / "x.csv", index=False)
    expected = jtail.fit(capped["x"], 50, censored=CLEAN > 15000).gamma
    for flags in (("--cap", "15000"), ("--censored", "open")):
        assert fitted(capsys, tmp_path / "x.csv", "--k", "50", *flags)["gamma"] == expected
    series = np.where(np.arange(800) % 7, CLEAN.repeat(4), np.nan)
    pd.DataFrame({"day": "d", "x": series}).to_csv(tmp_path / "x.csv", index=False)
    theta = jtail.fit(series, dependent=True).extremal_index
    assert fitted(capsys, tmp_path / "x.csv", "--dependent")["extremal_index"] == theta


def read(content, **options):
    return read_table(Options(io.BytesIO(content.encode()), **options))


def with_subtotals(values, size, above=False):
    parts = [values[j : j + size] for j in range(0, len(values), size)]
    return np.concatenate([np.roll(np.r_[part, part.sum()], int(above)) for part in parts])


@pytest.mark.usefixtures("_route")
@pytest.mark.parametrize(
    "column",
    [
        with_subtotals(CLEAN, 7),
        with_subtotals(CLEAN, 50, above=True),
        np.r_[with_subtotals(CLEAN, 40), CLEAN.sum()],
        np.r_[CLEAN.sum(), with_subtotals(CLEAN, 40)],
        np.concatenate(
            [np.r_[CLEAN[j : j + 50], CLEAN[: j + 50].sum()] for j in (0, 50, 100, 150)]
        ),
        np.concatenate([np.r_[part, part.sum()] for part in np.split(CLEAN, [1, 40, 41, 120])]),
        np.concatenate(
            [np.r_[with_subtotals(half, 25), half.sum()] for half in np.split(CLEAN, 2)]
        ),
        np.r_[CLEAN, CLEAN.sum(), CLEAN.mean().round(), CLEAN.max()],
    ],
)
def test_totals_need_no_label(column):
    assert_array_equal(read("x\n" + "\n".join(map(str, column))).values, CLEAN)


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ([1_240_000], "line 202 looks like a total"),
        ([CLEAN.sum(), CLEAN.sum() / 4], "looks like a total"),
        (["over a million"], "line 202: 'over a million' is not"),
        ([88_888_888], "--missing=88888888"),
    ],
)
def test_a_doubtful_last_row_is_refused(last, message):
    with pytest.raises(ReadError) as caught:
        read("town,x\n" + "".join(f"Oslo,{value}\n" for value in [*CLEAN, *last]))
    assert re.search(message, caught.value.message.worded(as_flag))


ROWS = [f"R{j},{value}" for j, value in enumerate(CLEAN)]


@pytest.mark.usefixtures("_route")
@pytest.mark.parametrize(
    "rows",
    [
        [*ROWS, f"Ukupno,{1.07 * CLEAN.sum():.0f}"],
        [f",{0.8 * CLEAN.sum():.0f}", *ROWS],
        [*ROWS, "Exported,20240131"],
        [*ROWS[:90], f"R900,{CLEAN.sum()}", *ROWS[90:]],
        [*ROWS, *(f"R90{j},{CLEAN[j::4].sum()}" for j in range(4))],
    ],
    ids=["stale", "stale and unlabelled", "a date", "in the middle", "gathered"],
)
def test_a_row_that_may_be_a_total_is_settled_by_the_option(rows):
    text = "\n".join(["id,x", *rows])
    with pytest.raises(ValueError, match="looks like a total"):
        read(text)
    assert_array_equal(read(text, totals="drop").values, CLEAN)
    assert len(read(text, totals="keep").values) == len(rows)


@pytest.mark.usefixtures("_route")
def test_each_group_has_a_sum_and_a_mean():
    rows = []
    for j in range(0, 200, 50):
        part = CLEAN[j : j + 50]
        rows += [*ROWS[j : j + 50], f"kokku,{part.sum()}", f"keskmine,{part.mean():.0f}"]
    assert_array_equal(read("\n".join(["id,x", *rows])).values, CLEAN)


@pytest.mark.parametrize(
    "cells",
    [("Fr. 123’456.00", "Fr. 7.50"), ("Rs. 1,23,456/-", "Rs. 7.50"), ("١٢٣٬٤٥٦", "٧٫٥")],
)
def test_amounts_from_other_countries(cells):
    assert read("id;x\nA;{}\nB;{}\n".format(*cells)).values.tolist() == [123456, 7.5]


def test_a_dash_for_no_cents_is_no_minus():
    assert read("town;x\nOslo;1.250,-\nBodø;7,50\n").values.tolist() == [1250, 7.5]


def test_labels_in_any_language():
    rows = [f"Ж-{j};{value:.0f} ₽" for j, value in enumerate(CLEAN)]
    rows[100:100] = [f"Первое полугодие;{CLEAN[:100].sum():.0f} ₽"]
    assert_array_equal(read("\n".join(["номер;сумма", *rows, "За год;1243000 ₽"])).values, CLEAN)
    hashed = "".join(f"#{j},{value}\n" for j, value in enumerate(CLEAN))
    assert_array_equal(read("id,x\n" + hashed).values, CLEAN)


def test_heavy_tails_are_not_taken_for_totals():
    rng, alarms = np.random.default_rng(0), 0
    for _ in range(600):
        x = (rng.random(rng.choice([10, 50, 400])) ** -rng.choice([0.5, 1, 2, 4])).round(
            rng.choice([0, 2])
        )
        x = np.sort(x) if rng.random() < 0.3 else x
        alarms += any(totals.find_totals(x, lambda _: (), np.arange(len(x)), lambda _: False))
    assert alarms <= 3


def zipped(data):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", data)
    return buffer.getvalue()


def zstandard(data):
    return pyarrow.compress(data, "zstd", asbytes=True)


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped, zstandard])
def test_compressed_from_a_pipe(pack, monkeypatch):
    packed = pack((FILES / "clean.csv").read_bytes())
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(packed)))
    assert_array_equal(read_groups("-")[1][None], CLEAN)
    with pytest.raises(ValueError, match="cannot read"):
        jtail.read(io.BytesIO(packed[:-30]))


@pytest.mark.skipif(sys.platform != "linux", reason="it sets a limit on the address space")
def test_a_bomb_is_refused_under_a_memory_cap(tmp_path):
    (tmp_path / "bomb.gz").write_bytes(gzip.compress(b"1\n" * 2**23) * 600)  # 10 GB
    code = """if True:
        import resource, sys, psutil
        from jtail.io.columns import Options, read_table
        cap = psutil.Process().memory_info().vms + 80 * 2**20
        resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
        try:
            read_table(Options(sys.argv[1]))
        except ValueError as error:
            print(error)"""
    assert "over the limit of 200 MB" in python(code, tmp_path / "bomb.gz")


def test_only_the_columns_asked_for_count(tmp_path):
    zeros = dict.fromkeys(map(str, range(1000, 1299)), np.zeros(100_000, np.int8))
    pd.DataFrame({"cost": np.tile(CLEAN, 500)} | zeros).to_parquet(tmp_path / "wide.parquet")
    assert len(jtail.read(tmp_path / "wide.parquet", "cost")) == 100_000


def test_read_reports_what_it_drops():
    with pytest.warns(UserWarning, match="4 rows with a total"):
        found = jtail.read(FILES / "subtotals.csv")
    assert (found.name, found.index[50], len(found.attrs["remarks"])) == ("cost", 53, 1)
    assert_array_equal(found, CLEAN)
    with pytest.raises(ValueError, match="decimal='point' or decimal='comma'"):
        jtail.read(FILES / "dot-thousands.csv")
    grouped = jtail.read(io.StringIO("g,x\na,1.5\nb,2.5\na,7\n"), by="g")
    assert grouped["a"].tolist() == [1.5, 7]


@pytest.mark.usefixtures("_route")
@sharing_a_fixture
@given(
    seed=st.integers(0, 2**32),
    note=st.text(st.sampled_from('ab ,;|\t"\né'), max_size=6),
    delimiter=st.sampled_from(",;\t|"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    marks=st.sampled_from([",.", ".,", " ,", "'.", None]),
    unit=st.sampled_from(["{}", "${}", "{} €", "{} zł", "R$ {}"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_any_dialect_reads_back(seed, note, delimiter, quoting, ending, marks, unit, encoding):
    values = (1000 * np.random.default_rng(seed).pareto(1, 90)).round(2)
    cells = [f"{v:,.2f}".translate(str.maketrans(",.", marks)) if marks else v for v in values]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator="\n")
    writer.writerows([("note", "paid"), *((f"n{note}", unit.format(cell)) for cell in cells)])
    data = text.getvalue().replace("\n", ending).encode(encoding)
    assert_array_equal(read_table(Options(io.BytesIO(data), "paid")).values, values)


PIECES = [
    *(bytes([c]) for c in b'0159,.;\t "\n\r#-e\0\xff'),
    b"\n1.5",
    b"Total",
    b"PAR1",
    b"1e999",
    b"\x1f\x8b",
]


@sharing_a_fixture
@given(
    st.binary(max_size=40) | st.lists(st.sampled_from(PIECES), max_size=60).map(b"".join),
    st.booleans(),
    st.sampled_from([3, 5000]),
)
def test_any_bytes_give_a_result_or_one_line(monkeypatch, data, skip, head):
    monkeypatch.setattr(sheet, "HEAD", head)
    try:
        found = read_table(Options(io.BytesIO(data), skip_invalid=skip))
    except ValueError as error:
        found = error
    if isinstance(found, ValueError):
        assert type(found) in (ValueError, ReadError)
        assert len(str(found).splitlines()) == 1
    else:
        assert len(found.values) == len(found.lines)
        assert not np.isinf(found.values).any()
