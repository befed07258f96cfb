"""A file as people save it gives the same numbers as a clean one, or an error that helps."""

import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from jtail.io import numbers, sheet
from tests.io.support import read_groups

VALUES = [1234.5, 12.25, -3.0, 2_000_000.75, 0.5, 17.0]
CLEAN = "place,Größe\n" + "".join(f"Zürich,{v}\n" for v in VALUES)
FRAME = pd.DataFrame({"place": "Zürich", "Größe": VALUES})


@pytest.fixture(params=["by rows", "in bulk"])
def read(tmp_path, monkeypatch, request):
    monkeypatch.setattr(sheet, "HEAD", 5000 if request.param == "by rows" else 7)

    def read(content, *options):
        (tmp_path / "data").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_groups(tmp_path / "data", *options)

    return read


def rows(pattern, header="", swap=",."):
    return header + "".join(
        pattern.format(v).translate(str.maketrans(",.", swap)) + "\n" for v in VALUES
    )


def saved(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def workbook(buffer, sheets=1):
    book = openpyxl.Workbook()
    for j in range(sheets):
        page = book.create_sheet(f"s{j}")
        for row in [["Claims of 2020"], [], ["place", "Größe"], *FRAME.to_numpy().tolist()]:
            page.append(row)
    book.save(buffer)


NAMED = {
    **{
        e: CLEAN.encode(e)
        for e in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "cp850")
    },
    "stray byte": b"\xff\n\n" + CLEAN.encode(),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "declared": "sep=|\n" + CLEAN.replace(",", "|"),
    "titles": "Claims, as of 2020\nYear,2020\n\n" + CLEAN + "\nSource: our own files\n",
    "empty rows": CLEAN.replace("\n", "\n,\n\n"),
    "total": CLEAN + f"Total,{sum(VALUES)}\n",
    "semicolons": rows("Zürich;{}", "place;Größe\n", ".,"),
    "thousands": "place,Größe\n" + rows('Zürich|"{:,}"').replace("|", ","),
    "dotted thousands": rows("Zürich;{:,} €", "place;Größe\n", ".,"),
    "spaced thousands": rows("Zürich;{:,}", "place;Größe\n", "\u202f,"),
    "row labels of R": "place Größe\n"
    + "".join(f'"{j + 1}" Zürich {v}\n' for j, v in enumerate(VALUES)),
    "xlsx": saved(workbook),
    "parquet": saved(FRAME.to_parquet),
}
BARE = {
    "column": rows("{}"),
    "exponents": rows("{:.12E}"),
    "decimal commas": rows("{}", "loss\n", ".,"),
    "grouped": rows("{:,}", "loss\n"),
    "no header": rows("a;{}"),
    "pandas index": FRAME.to_csv(),
    "npy": saved(lambda buffer: np.save(buffer, VALUES)),
}


@pytest.mark.parametrize("name", NAMED)
def test_named_columns(name, read):
    column, groups, _ = read(NAMED[name], "--column", "größe", "--by", "PLACE")
    assert (column, list(groups)) == ("Größe", ["Zürich"])
    assert_array_equal(groups["Zürich"], VALUES)


@pytest.mark.parametrize("name", [*NAMED, *BARE])
def test_the_only_column_of_numbers(name, read):
    assert_array_equal(read((NAMED | BARE)[name])[1][None], VALUES)


@pytest.mark.parametrize("read", ["by rows"], indirect=True)
def test_dropped_rows_are_counted(read):
    _, groups, remarks = read("Report\nloss\n1.5\n\nNA\n<5\n-\n2.5\n3.5\n", "--skip-invalid")
    assert_array_equal(groups[None], [1.5, 2.5, 3.5])
    assert remarks == [
        "dropped 1 row with no cells filled (line 4)",
        "dropped 1 row above the table (line 1)",
        "dropped 2 rows with no value (the first on line 5)",
        "dropped 1 row with text in place of a number (line 6)",
    ]


@pytest.mark.parametrize(
    ("content", "message", "options", "expected"),
    [
        ("a,b\n1.5,2\n3,4\n", "--column one of 'a', 'b'", ["--column", "2"], [2, 4]),
        (
            'x\n"1,234"\n"5,678"\n',
            "'1,234' on line 2.*--decimal",
            ["--decimal", "point"],
            [1234, 5678],
        ),
        ("p;x\na;1.234\nb;5.678\n", "--decimal", ["--decimal", "comma"], [1234, 5678]),
        ("x\n1.234\n987\n", "--decimal", ["--decimal", "point"], [1.234, 987]),
        ("1,5\n2,25\n", "--delimiter none", ["--delimiter", "none"], [1.5, 2.25]),
        ("Loss, EUR\n1,5\n2,25\n", "--delimiter none", ["--decimal", "comma"], [1.5, 2.25]),
        ("x\n1.5\n2..5\n3\n", "line 3: '2..5' is not a number", ["--skip-invalid"], [1.5, 3]),
        (saved(lambda b: workbook(b, 2)), "--sheet, from 's0', 's1'", ["--sheet", "S1"], VALUES),
    ],
    ids=range(8),
)
def test_an_ambiguity_names_the_option_that_settles_it(content, message, options, expected, read):
    with pytest.raises(ValueError, match=message):
        read(content)
    assert_array_equal(read(content, *options)[1][None], expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("p;x\na;1.5\nb;2,5\n", "mixes decimal marks"),
        ("x\n#DIV/0!\n1\n2\n", "line 2: '#DIV/0!' is not a number"),
        ("p,x\nR1,about 4176\nR2,1\nR3,2\n", "line 2: 'about 4176' is not a number"),
        ("p,x\nR1,pending\nR2,1\nR3,2\n", "line 2: 'pending' is not a number"),
        ("x\n$1\n€2\n", "mixes units"),
        ("p,x\na,1\nb,1,234\nc,5\n", "line 3 has 3 cells"),
        ('p,x\na,1\n"b,2\nc,3\n', "quotation marks"),
        ("x\n1\ninf\n", "line 3 holds an infinite"),
        ("a,b\nc,d\n", "no column holds numbers"),
        (b"PK\x03\x04junk", "as a workbook"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + b"x" * 99, "not text"),
        (saved(lambda b: np.save(b, np.array([{}]), allow_pickle=True)), "as a .npy file"),
    ],
    ids=range(13),
)
def test_what_cannot_be_read_is_refused(content, message, read):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_the_size_limit(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(200 * 10**6 + 1)
    with pytest.raises(ValueError, match="over the limit of 200 MB"):
        read_groups(tmp_path / "big.csv")


def test_ways_to_write_a_number():
    cells = [
        "(1,200.50)",
        "−3",
        "4-",
        "1'234.5",
        "12,34,567",
        " 7 ",
        "1.5D2",
        "10²",
        "1_000",
        "1,2,3",
        True,
    ]
    values, invalid, _ = numbers.parse(cells, range(11), "point")
    assert_array_equal(values[:7], [-1200.5, -3, -4, 1234.5, 1234567, 7, 150])
    assert invalid == [7, 8, 9, 10]
    assert_array_equal(numbers.parse(["5%", "0,5 %"], [1, 2], "comma")[0], [0.05, 0.005])


@given(
    st.lists(st.floats(-1e12, 1e12), min_size=1, max_size=8),
    st.sampled_from([",.", ".,", " ,", "'."]),
    st.integers(0, 4),
)
def test_a_column_is_read_exactly_or_refused(values, marks, decimals):
    cells = [f"{v:,.{decimals}f}".translate(str.maketrans(",.", marks)) for v in values]
    try:
        mark = numbers.decimal_mark(cells, range(len(cells)), ";", [])
    except ValueError:
        mark = "point" if marks[1] == "." else "comma"
    found = numbers.parse(cells, range(len(cells)), mark)[0]
    assert_array_equal(found, [float(f"{v:.{decimals}f}") for v in values])
