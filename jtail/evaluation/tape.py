"""Recording a formula's questions, so that its arithmetic can be replayed on other answers."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from jtail.backend.types import Tree
from jtail.contract.tail import Source


class Entry(NamedTuple):
    """One question to a source, and its answer."""

    arguments: tuple[Any, ...]
    answer: Tree


class Recorder:
    """A source that passes each question on and notes the answer."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self.tape: list[Entry] = []

    def __getattr__(self, question: str) -> Callable[..., Any]:
        def ask(*arguments: Any) -> Any:
            self.tape.append(Entry(arguments, getattr(self._source, question)(*arguments)))
            return self.tape[-1].answer

        return ask


class Replay:
    """A source that gives prepared answers in turn, whatever it is asked."""

    def __init__(self, answers: Iterable[Any]) -> None:
        self._answers = iter(answers)

    def __getattr__(self, question: str) -> Callable[..., Any]:
        return lambda *arguments: next(self._answers)
