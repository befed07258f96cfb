"""What the reader has to say, as data. The command and `jtail.read` each spell its options."""

from collections.abc import Callable
from typing import NamedTuple


class Option(NamedTuple):
    """One of the reader's `Options`, perhaps with a value that would settle a doubt."""

    name: str
    value: str | float | bool | None = None


def as_argument(option: Option) -> str:
    """As it is written in Python."""
    if isinstance(option.value, float):
        return f"{option.name}={option.value:.15g}"
    return f"{option.name}={'' if option.value is None else repr(option.value)}"


class Message:
    """Words, with the options that they mention in their places."""

    def __init__(self, *parts: str | Option) -> None:
        self.parts = parts

    def worded(self, spell: Callable[[Option], str] = as_argument) -> str:
        return "".join(part if isinstance(part, str) else spell(part) for part in self.parts)


class ReadError(ValueError):
    """A file that cannot be read, or not without a choice among some options."""

    def __init__(self, *parts: str | Option, line: int | None = None) -> None:
        self.message = Message(*parts)
        self.line = line
        super().__init__(self.message.worded())

    @property
    def choices(self) -> list[Option]:
        return [part for part in self.message.parts if isinstance(part, Option)]


def quoted(text: object) -> str:
    """A cell or a name from a file, for a message."""
    text = "".join(c if c.isprintable() or c == "\xa0" else ascii(c)[1:-1] for c in str(text))
    return f"'{text}'" if len(text) <= 40 else f"'{text[:37]}...'"
