"""Reading a file as the command line does."""

from jtail.cli.fit_command import read_input
from jtail.cli.main import parser


def read_groups(path, *flags):
    """The column's name, its values by group, and all that is said of them."""
    column, groups, remarks = read_input(parser().parse_args(["fit", str(path), *flags]))
    return column, {label: data["x"] for label, data in groups.items()}, remarks
