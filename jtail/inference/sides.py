"""Which end of the data is fitted. Methods see an upper tail, and answers are mirrored back."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

from jtail.backend.types import AnyArray


class Side(NamedTuple):
    """One value of `fit`'s argument `tail`."""

    name: str
    title: str
    as_upper: Callable[..., AnyArray] | None
    """What makes it an upper tail."""
    axis_label: str
    """Of the values after that change."""
    is_mirrored: bool = False

    def mirror(self, values: Any) -> Any:
        """From the upper tail's sign to the data's, or back."""
        return -values if self.is_mirrored else values


SIDES = {
    side.name: side
    for side in (
        Side("upper", "Upper tail", None, "value"),
        Side("lower", "Lower tail", operator.neg, "−value", is_mirrored=True),
        Side("absolute", "Tail of the absolute values", abs, "|value|"),
    )
}
