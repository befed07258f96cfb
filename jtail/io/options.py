"""What a caller can say about a file, and how its text is shown in messages."""

from typing import NamedTuple

LIMIT_MB = 200


class Options(NamedTuple):
    """Which file and column to read, and how to settle what the file leaves ambiguous."""

    file: str
    column: str | None = None
    by: str | None = None
    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    header: int | None = None
    sheet: str | None = None
    skip_invalid: bool = False


def quoted(text: object) -> str:
    """A cell or a name from a file, for a message."""
    text = str(text)
    return f"'{text}'" if len(text) <= 40 else f"'{text[:37]}...'"
