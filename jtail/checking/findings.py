"""What `check` returns."""

import dataclasses
import textwrap
from typing import Literal, NamedTuple


class Finding(NamedTuple):
    """The outcome of one check. A `"note"` is worth knowing, and is no fault."""

    status: Literal["ok", "note", "FAIL"]
    text: str


def judged(passed: object, text: str) -> Finding:
    return Finding("ok" if passed else "FAIL", text)


@dataclasses.dataclass(frozen=True)
class Verdict:
    """The findings on an estimator. It is true if none is a failure.

    Attributes
    ----------
    name
        The estimator.
    findings
        For each check by name, its `status` (`"ok"`, `"note"` or `"FAIL"`) and its `text`.
    """

    name: str
    findings: dict[str, Finding]

    @property
    def failures(self) -> list[str]:
        """The names of the checks that failed."""
        return [name for name, finding in self.findings.items() if finding.status == "FAIL"]

    @property
    def passed(self) -> bool:
        """Whether none did."""
        return not self.failures

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        lines = [
            f"{self.name} " + (f"fails: {', '.join(self.failures)}" if self.failures else "passes")
        ]
        for name, (status, text) in self.findings.items():
            start = f"  {status:5}{name:12}"
            lines += textwrap.wrap(
                text, 100, initial_indent=start, subsequent_indent=" " * len(start)
            )
        return "\n".join(lines)
