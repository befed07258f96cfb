"""Text for a terminal."""

import sys


def plain(text: str) -> str:
    """The text on one line, with control characters spelt out so that they do nothing."""
    return "".join(c if c.isprintable() or c == "\xa0" else ascii(c)[1:-1] for c in text)


def tell(message: str) -> None:
    """Print one line on standard error."""
    print(f"jtail: {plain(message)}", file=sys.stderr)
