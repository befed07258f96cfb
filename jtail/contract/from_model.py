"""A parameter that depends on the law under study."""

from collections.abc import Callable
from typing import Any

from jtail.backend.records import record, static
from jtail.backend.types import Numbers


@record
class FromModel:
    """What `from_model` returns."""

    function: Callable[[Any], Numbers] = static()

    def __repr__(self) -> str:
        return f"from_model({getattr(self.function, '__name__', '...')})"


def from_model(function: Callable[[Any], Numbers]) -> FromModel:
    """A parameter's value, or grid of values, as a function of the model.

    `simulate`, `sweep` and `asymptotics(model=...)` work it out for each law. It uses a truth that
    no analyst has, so it shows what an estimator could do at best.

    Examples
    --------
    >>> mop = jtail.mean_of_order_p.bind(p=jtail.from_model(lambda model: 0.2 / model.gamma))
    >>> print(jtail.asymptotics(mop, model=models.Frechet(0.5)).variance.round(4))
    0.2667
    """
    if not callable(function):
        raise TypeError(f"from_model needs a function of a model; got {function!r}")
    return FromModel(function)
