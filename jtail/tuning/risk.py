"""The simulated losses that `tune` minimises."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtail.backend import limits, random
from jtail.backend.types import Numbers, Tree
from jtail.contract.properties import estimates_gamma
from jtail.data import checks
from jtail.evaluation.dry_run import requirements
from jtail.evaluation.estimator import Estimator
from jtail.evaluation.sources import estimate
from jtail.models.base import (
    Model,
    largest_values,
    require_model,
    require_sampling,
    traits,
    values_drawn,
)
from jtail.models.quasi import Sampling
from jtail.simulation.chunk import as_sample

_POWERS = 5
_CANDIDATE_LEVELS = 48

_BYTES_FOR_A_VALUE = 32  # It is drawn, sorted, and kept for the gradient.


def relative_square(estimate: Array, truth: Array) -> Array:
    """The squared error over the squared truth; if that is 0, the squared error."""
    return ((estimate - truth) / jnp.where(truth == 0, 1, truth)) ** 2


@dataclasses.dataclass(frozen=True)
class Risk:
    """Losses on several laws, at several levels."""

    losses: Callable[[Any, Array], Array]
    """(params, key) → (laws, levels, runs), with NaN for an undefined estimate."""
    weights: np.ndarray
    levels: np.ndarray | None = None
    gammas: np.ndarray | None = None


def _guarded(loss: Callable[..., Array], result: Any, truth: Any) -> Array:
    defined = jnp.isfinite(loss(result, truth))
    # An undefined estimate must not pass its NaN on to the gradient.
    result = jax.tree.map(lambda a: jnp.where(defined, a, lax.stop_gradient(a)), result)
    return jnp.where(defined, loss(result, truth), jnp.nan)


def on_cases(procedure: Callable[..., Any], cases: Callable[..., Any], loss: Any) -> Risk:
    """The risk on inputs and truths that the caller draws."""

    def losses(params: Tree, key: Array) -> Array:
        inputs, truth = cases(jax.random.wrap_key_data(key, impl="threefry2x32"))
        return _guarded(loss, procedure(params, inputs), truth).reshape(1, 1, -1)

    return Risk(losses, np.ones(1))


def _levels(estimator: Any, n: int, k: Numbers | None) -> np.ndarray | None:
    if not isinstance(estimator, Estimator):
        if k is not None:
            raise ValueError("k applies to an estimator; a procedure chooses its own level")
        return None
    if k is None:
        k = np.unique(np.geomspace(1, n - 1, _CANDIDATE_LEVELS).round())
    return checks.levels(k, n).ravel()


def on_models(
    estimator: Any,
    models: Any,
    weights: Numbers | None,
    spread: Any,
    n: Numbers | None,
    k: Numbers | None,
    runs: int,
    loss: Any,
    sampling: Sampling,
) -> Risk:
    """The risk on a weighted set of models, each raised to powers that spread its γ."""
    laws: Sequence[Model] = models if isinstance(models, list | tuple) else [models]
    if not laws or not all(traits(require_model(law)).is_traceable for law in laws):
        raise TypeError("tune needs at least one model, and only models that JAX can trace")
    for law in laws:
        require_sampling(law, sampling)
    weights = checks.real("weights", np.ones(len(laws)) if weights is None else weights)
    checks.positive("weights", weights)
    if weights.shape != (len(laws),):
        raise ValueError(f"give one weight for each of the {len(laws)} models")
    checks.between(1, ends="[)")("spread", spread)
    powers = spread ** np.linspace(-1, 1, _POWERS) if spread > 1 else np.ones(1)
    gammas = np.array([law.gamma for law in laws])
    if spread > 1 and not (np.all(gammas > 0) and _aims_at_gamma(estimator)):
        raise ValueError("spread needs models with gamma > 0, and an estimator of gamma")
    n = checks.count("n", n, 2)
    levels = _levels(estimator, n, k)
    n_top = n
    if levels is not None and not requirements(estimator).positives:
        n_top = min(requirements(estimator).n_top_for(levels) or n, n)
    drawn = max(values_drawn(law, n, n_top) for law in laws)
    limits.require_memory(
        _BYTES_FOR_A_VALUE * runs * drawn,
        f"a batch of {runs:,} runs of {drawn:,} values",
        "Ask for fewer runs, or give k=",
    )
    truths = gammas if levels is None else np.array([estimator.target(law) for law in laws])

    def on_law(params: Tree, law: Model, truth: Array, key: Array) -> Array:
        values = largest_values(law, key, jnp.arange(runs, dtype=jnp.uint32), n, n_top, sampling)

        def at_power(power: Array) -> Array:
            # Raising a law to a power multiplies its γ by that power.
            x = jnp.sign(values) * jnp.abs(values) ** power if spread > 1 else values
            if levels is None:
                return _guarded(loss, estimator(params, x.T), truth * power)[None]
            estimates = estimate(estimator.bind(**params), as_sample(x, runs, n), levels[:, None])
            return _guarded(loss, estimates, truth * power)

        return lax.map(at_power, powers)

    families: dict[Any, list[int]] = {}  # Laws of one family are stacked, to compile once.
    for j, law in enumerate(laws):
        families.setdefault(jax.tree.structure(law), []).append(j)

    def losses(params: Tree, key: Array) -> Array:
        by_family = []
        for members in families.values():
            stacked = jax.tree.map(lambda *a: jnp.array(a), *(laws[j] for j in members))
            keys = random.substream(key, np.array(members))
            by_family.append(
                lax.map(lambda a: on_law(params, *a), (stacked, truths[members], keys))
            )
        ordered = jnp.concatenate(by_family)[np.argsort(np.concatenate(list(families.values())))]
        return ordered.reshape(-1, *ordered.shape[2:])

    shares = np.repeat(weights / weights.sum() / len(powers), len(powers))
    return Risk(losses, shares, levels, np.outer(gammas, powers).ravel())


def _aims_at_gamma(estimator: Any) -> bool:
    return not isinstance(estimator, Estimator) or estimates_gamma(estimator)
