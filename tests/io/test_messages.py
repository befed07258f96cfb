"""The reader's errors are data, which Python and the command each put into words."""

import io
import pickle
import re
from pathlib import Path

import pytest

import jtail
from jtail.cli.fit_report import as_flag
from jtail.io.messages import Option, ReadError


def test_an_error_holds_its_line_and_its_choices():
    with pytest.raises(ReadError) as caught:
        jtail.read(io.StringIO("claim;paid\nA;1,200\nB;3,400\n"))
    for error in (caught.value, pickle.loads(pickle.dumps(caught.value))):
        assert error.line == 2
        assert error.choices == [Option("decimal", "point"), Option("decimal", "comma")]
        assert str(error).endswith("give decimal='point' or decimal='comma'")
        assert error.message.worded(as_flag).endswith("give --decimal point or --decimal comma")


def test_a_cell_that_looks_like_a_flag_is_quoted_as_it_is():
    with pytest.raises(ValueError, match="'--totals keep' is not a number"):
        jtail.read(io.StringIO("paid\n1\n2\n--totals keep\n3\n"))


def test_only_the_command_spells_a_flag():
    package = Path(jtail.__file__).parent
    sources = [path for path in package.rglob("*.py") if path.parent.name != "cli"]
    assert not [path for path in sources if re.search(r"--[a-z]{2}", path.read_text("utf-8"))]
