"""Reading a file as the command line does."""

from jtail.cli.fit_command import _groups
from jtail.cli.main import parser
from jtail.io.columns import read_table
from jtail.io.options import Options


def read_groups(path, *flags):
    """The column's name, its values by group, and all that is said of them."""
    options = parser().parse_args(["fit", str(path), *flags])
    table = read_table(Options(*(getattr(options, name) for name in Options._fields)))
    groups = {label: data["x"] for label, data in _groups(table, options).items()}
    return table.name, groups, table.remarks + [f"warning: {text}" for text in table.warnings]
