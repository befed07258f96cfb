"""A short verdict on an estimator."""

import dataclasses
import textwrap
import warnings
from collections.abc import Callable

from jtail.checking.findings import Finding, LargeSamples, SmallSamples
from jtail.contract.properties import free_parameters
from jtail.data import checks
from jtail.evaluation.estimator import Estimator, require_estimator
from jtail.runtime.progress import progress_bar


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


def check(
    estimator: Estimator, *, gamma: float = 0.15, seed: int = 0, progress: bool | None = None
) -> Verdict:
    """Put an estimator through the checks that a new formula most often fails.

    They ask whether its array call, a batch and the simulation agree; whether it is consistent,
    and invariant to scale and shifts; whether its gradients are right; whether the theory's
    variance and bias match a simulation; and how its cost grows. Most of the time, some seconds,
    goes to compiling.

    Parameters
    ----------
    estimator
        Any `Estimator`. A parameter that is not bound takes its declared start.
    gamma
        The γ > 0 at which to check it. The default is within every usual estimator's range.
    seed
        For the samples.
    progress
        Whether to show a bar. By default it appears after two seconds.

    Returns
    -------
    Verdict
        Print it. It is true if no check failed.

    Examples
    --------
    >>> @jtail.estimator
    ... def careless(tail):
    ...     return tail.log_moment(2) / tail.log_moment(1)  # It lacks a factor of 1/2.
    >>> jtail.check(careless).failures
    ['consistency', 'variance']
    """
    estimator = require_estimator(estimator, complete=False)
    estimator = require_estimator(estimator.bind(**free_parameters(estimator)))
    if estimator.shape:
        raise ValueError("check takes one value of each parameter, not a grid")
    checks.positive("gamma", gamma)
    gamma = float(checks.number("gamma", gamma))
    seed = checks.count("seed", seed, 0, most=2**64 - 1)
    small = SmallSamples(estimator, gamma, seed)
    large = LargeSamples(estimator, gamma, seed)
    each = small.agreement, large.consistency, small.units, small.shifts, small.gradients
    every_check = *each, large.variance, large.bias, small.cost
    findings = {}
    with (
        warnings.catch_warnings(action="ignore"),
        progress_bar(len(every_check), 0, "check", progress) as bar,
    ):
        for one_check in every_check:
            bar.set_description_str(one_check.__name__, refresh=False)
            findings[one_check.__name__] = _tried(one_check)
            bar.update()
    return Verdict(repr(estimator), findings)


def _tried(one_check: Callable[[], Finding]) -> Finding:
    try:
        return one_check()
    except Exception as error:
        cause = str(error).partition("\n")[0]
        return Finding("FAIL", f"it raised {type(error).__name__}: {cause}")
