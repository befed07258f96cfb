"""A model's own law, as a function of the log period y = −ln P(X > x)."""

import dataclasses
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtail.contract.statistics import Point
from jtail.data import checks
from jtail.models.base import Model, has_quantile_function, require_model, values_at
from jtail.numerics.elementary import largest_exponent
from jtail.numerics.portable import require_concrete
from jtail.numerics.roots import bisect
from jtail.numerics.types import DType, Real, Tree, record, static
from jtail.theory.quadrature import ON_A_MODEL, Quadrature

_LOGITS = np.arange(-16, 80, 1 / 8)
_LEAST_LOG_PERIOD = 1e-12


@record
class _Exact:
    """The quantile function of a model that JAX can trace."""

    model: Model

    def __call__(self, y: Array) -> Array:
        # c = −ln F, in the form that keeps its digits on each side of the median.
        is_low = y < math.log(2)
        low = -jnp.log(-jnp.expm1(-jnp.where(is_low, y, 0.5)))
        high = -jnp.log1p(-jnp.exp(-jnp.where(is_low, 1, y)))
        return values_at(self.model, jnp.where(is_low, low, high))


@record
class _Interpolated:
    """That of any other model, as monotone cubics in the logit of F."""

    coefficients: Array
    unit: Array
    is_positive: bool = static()

    @classmethod
    def of(cls, model: Model) -> "_Interpolated":
        from scipy.interpolate import PchipInterpolator

        x = np.asarray(model.isf(1 / (1 + np.exp(_LOGITS))), np.float64)
        unit = np.abs(x[np.abs(_LOGITS) <= 1]).max() or 1.0
        is_positive = bool(x.min() > 0)
        transformed = np.log(x / unit) if is_positive else np.arcsinh(x / unit)
        # Far out, a quantile function may overflow, or round its probability to 1.
        transformed = np.minimum(transformed, transformed[np.isfinite(transformed)].max())
        fields: Any = PchipInterpolator(_LOGITS, transformed).c, np.asarray(unit)
        return cls(fields[0], fields[1], is_positive)

    def __call__(self, y: Array) -> Array:
        step = float(_LOGITS[1] - _LOGITS[0])
        logit = y + jnp.log(-jnp.expm1(-y)) - float(_LOGITS[0])
        piece = jnp.clip(jnp.floor(logit / step), 0, len(_LOGITS) - 2)
        offset = logit - piece * step
        within = jnp.clip(offset, 0, step)  # Beyond the table it goes on in a straight line.
        cubic, square, linear, constant = jnp.take(self.coefficients, piece.astype(jnp.int32), 1)
        transformed = constant + linear * offset + (square + cubic * within) * within**2
        return self.unit * (jnp.exp(transformed) if self.is_positive else jnp.sinh(transformed))


@record
class ModelLaw:
    """The law of one value, less an origin. Positions are log periods."""

    quantile_function: _Exact | _Interpolated
    gamma: Array
    origin: Real = 0.0
    k: Real = 1.0
    """The level, within which points take their ranks."""
    rule: Quadrature = static(default=ON_A_MODEL)

    is_singular: ClassVar[bool] = True

    def but(self, **fields: Tree) -> "ModelLaw":
        return dataclasses.replace(self, **fields)

    def _farthest(self, dtype: DType) -> Array:
        """The log period up to which no quantile overflows."""
        return lax.stop_gradient(0.6 * largest_exponent(dtype) / jnp.maximum(self.gamma, 1))

    def quantile(self, y: Array) -> Array:
        farthest = self._farthest(y.dtype)
        return self.quantile_function(jnp.where(y < farthest, y, farthest)) - self.origin

    def log_quantile(self, y: Array) -> Array:
        further = jnp.maximum(y - self._farthest(y.dtype), 0)
        return jnp.log(self.quantile(y)) + jnp.maximum(self.gamma, 0) * further

    def log_period_of_zero(self, dtype: DType) -> Array:
        """−ln P(X > 0), by bisection on its logarithm."""

        def towards_zero(log_y: Array) -> Array:
            return jnp.where(self.quantile(jnp.exp(log_y)) < 0, 1, -1)

        middle = jnp.asarray(math.log(_LEAST_LOG_PERIOD) + 16, dtype)
        y = jnp.exp(bisect(towards_zero, middle, half_width=16, halvings=40))
        return jnp.where(y < 2 * _LEAST_LOG_PERIOD, 0, y)

    @jax.jit
    def point(
        self, start: Array, r: Array, lift: Array | None = None, drop: Array | None = None
    ) -> Point:
        """As `LimitLaw.point`, with the ranks of a finite level."""
        moved = 0 if lift is None else lift * jnp.exp(r)
        y = start + r + moved
        threshold = start if drop is None else start + drop
        ones = jnp.ones_like(y)
        value, slope = jax.jvp(self.quantile, (y,), (ones,))
        log_value, local_index = jax.jvp(self.log_quantile, (y,), (ones,))
        k = jnp.asarray(self.k, r.dtype)
        # Rank i covers the shares from (i − 1)/k to i/k.
        i = jnp.clip(0.5 + k * jnp.exp(-r), 1, k)
        return Point(
            i=i,
            k=k,
            log_excess=log_value - self.log_quantile(threshold),
            excess=value - self.quantile(threshold),
            scaled_log_spacing=local_index * (1 + moved),
            scaled_spacing=slope * (1 + moved),
            log_rank=jnp.log(k / i),
        )

    def binomial_ranks(self, at: Point) -> list[tuple[Array, Point]]:
        """Two ranks for each point at the rule's nodes, with their probabilities.

        Each of the k − 1 other values lies above a point with probability q = e^{−r}, so its rank
        less 1 is binomial. Gauss's two-point rule for that law matches three of its moments.
        """
        q = jnp.exp(-self.rule.half_line(at.k.dtype))
        mean = 1 + (at.k - 1) * q
        lean = 0.5 - q
        half_width = jnp.sqrt((at.k - 1) * q * (1 - q) + lean**2 + 1e-12)
        ranks = []
        for sign in (-1, 1):
            i = jnp.clip(mean + lean + sign * half_width, 1, at.k)
            chance = (1 - sign * lean / half_width) / 2
            ranks.append((chance, at._replace(i=i, log_rank=jnp.log(at.k / i))))
        return ranks


def model_law(model: Model) -> ModelLaw:
    """The law of one value of a model, or an error that says why theory cannot use it."""
    model = require_model(model).marginal()
    gamma = checks.real("gamma", model.gamma) * 1.0
    if has_quantile_function(model):
        return ModelLaw(_Exact(model), gamma)
    require_concrete(model, f"{model} is tabulated on the host, so it cannot be traced by JAX")
    return ModelLaw(_Interpolated.of(model), gamma)
