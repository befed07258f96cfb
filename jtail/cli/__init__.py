"""The `jtail` command. Nothing heavy is imported until a command runs."""

import sys

from jtail.drawing.typesetting import printable


def tell(message: str) -> None:
    """Print one line on standard error."""
    print(f"jtail: {printable(message)}", file=sys.stderr)
