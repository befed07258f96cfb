"""Minimising a simulated finite-sample risk by gradient descent."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jtail.backend import random
from jtail.backend.kernels import host_program
from jtail.backend.records import record
from jtail.backend.settings import host_job
from jtail.backend.types import Numbers, Real, Result, Seed, Tree
from jtail.contract.properties import estimates_gamma
from jtail.data import checks
from jtail.data.arrays import cast, to_numpy
from jtail.data.tracing import require_concrete
from jtail.evaluation.dry_run import requirements
from jtail.evaluation.estimator import Estimator, require_estimator
from jtail.models.quasi import Sampling
from jtail.theory import delta
from jtail.theory.law import limit_law
from jtail.theory.limit import NoLimit
from jtail.tuning import risk as risks
from jtail.tuning.problem import starting_values

_MEMORY = 0.9  # of the running risk curves from which each law's level is chosen
_NARROW_SPREAD = 1.5


@record
class Tuned:
    """The outcome of `tune`. Risks come from samples that played no part in the search.

    Attributes
    ----------
    params
        The tuned parameters.
    estimator
        The estimator with them bound; None for a procedure.
    risk, stderr
        The mean loss at `params`, and its standard error.
    initial_risk, initial_stderr
        The same at the start, on the same samples.
    gain_stderr
        The standard error of `initial_risk - risk`, which is much smaller.
    k
        The level used on each law (and each power of it); None for a procedure.
    undefined
        The share of runs that had no estimate, and so are left out of `risk`.
    history
        The loss at each step.
    """

    params: Tree
    estimator: Any
    risk: Real
    stderr: Real
    initial_risk: Real
    initial_stderr: Real
    gain_stderr: Real
    k: Result | None
    undefined: Real
    history: Real

    def __repr__(self) -> str:
        return (
            f"Tuned(params={jax.tree.map(lambda a: np.round(a, 4).tolist(), self.params)}, "
            f"risk={self.risk:.4g} ± {self.stderr:.2g}, "
            f"initial_risk={self.initial_risk:.4g} ± {self.initial_stderr:.2g})"
        )


def tune(
    estimator: Any,
    models: Any,
    *,
    n: int | None = None,
    k: Numbers | None = None,
    params: Tree = None,
    weights: Numbers | None = None,
    spread: float = 1.0,
    bounds: tuple[Real, Real] | None = None,
    loss: Callable[..., Array] = risks.relative_square,
    optimizer: Any = None,
    steps: int = 300,
    runs: int = 128,
    test_steps: int = 100,
    sampling: Sampling = "plain",
    seed: Seed = 0,
) -> Tuned:
    """Minimise a simulated risk by gradient descent, with fresh samples at every step.

    Against one known γ, the best "estimator" is a constant. So `tune` warns unless γ varies,
    which `spread=2` arranges, and it refuses any step to where an estimator has no normal
    limit.

    Parameters
    ----------
    estimator
        An `Estimator`, or a `jax.numpy` procedure `f(params, x)` that gives an estimate for
        each row of x, a batch of sorted samples.
    models
        A model or a list of them. For a procedure, also a function of a JAX key that returns
        a batch `(x, truth)`.
    n
        The size of a sample.
    k
        The level. Given several, or by default 48 across the sample, each law uses its best.
    params
        The start: a dict of the estimator's parameters (by default its continuous ones), or
        any pytree for a procedure.
    weights
        One for each model; by default equal.
    spread
        Raise each model's values to five powers, which spread its γ from γ/spread to
        γ·spread and keep its ρ and β₂.
    bounds
        (low, high): numbers, or pytrees like `params`.
    loss
        `loss(estimate, truth)`, elementwise; by default the squared relative error.
    optimizer
        Any optax optimiser; by default Adam with a rate that falls from 0.05.
    steps, runs
        The number of steps, and of samples from each law in a step.
    test_steps
        The number of such batches on which the risks are then measured.
    sampling
        `"plain"` or `"quasi"`, as in `simulate`. Each batch is a replicate, so quasi-random
        samples give steadier gradients, and standard errors that are smaller yet still honest.
    seed
        An int or a JAX key.

    Examples
    --------
    >>> dirty = models.Contaminated(models.Pareto(0.5), 1e6, count=2)
    >>> tuned = jtail.tune(jtail.harmonic_moment, dirty, n=200, k=100, spread=2, steps=100)
    >>> bool(tuned.params["beta"] > 1 and tuned.risk < tuned.initial_risk)
    True
    """
    steps = checks.count("steps", steps)
    runs = checks.count("runs", runs)
    test_steps = checks.count("test_steps", test_steps, 2)
    require_concrete(
        (estimator, models, params, seed),
        "tune runs its own compiled loop; call it outside jit, vmap and grad",
    )
    if isinstance(estimator, Estimator):
        params = starting_values(estimator, None) if params is None else params
        estimator = require_estimator(estimator.bind(**params))
        if estimator.shape:
            raise ValueError("tune starts from one value of each parameter, not from a grid")
    elif not callable(estimator) or params is None:
        raise TypeError("give an estimator, or a procedure f(params, x) together with params=")
    if callable(models) and not isinstance(estimator, Estimator):
        if sampling != "plain":
            raise ValueError('a function of a key draws its own cases, so sampling must be "plain"')
        risk = risks.on_cases(estimator, models, loss)
    else:
        risk = risks.on_models(estimator, models, weights, spread, n, k, runs, loss, sampling)
    if (
        risk.gammas is not None
        and np.ptp(risk.gammas) <= (1 - 1 / _NARROW_SPREAD) * np.abs(risk.gammas).max()
    ):
        warnings.warn(
            "gamma hardly varies over these models, which rewards an estimator for ignoring "
            "the data; pass spread=2, or models with different gamma",
            stacklevel=2,
        )
    optimizer = optimizer or optax.adam(optax.cosine_decay_schedule(0.05, steps))
    key = np.asarray(checks.seed_words(seed))
    start = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), params)
    if bounds is not None:
        bounds = jax.tree.broadcast(tuple(bounds), (start, start))
    with host_job():
        valid = _region(estimator, risk.gammas)
        search = host_program(lambda p: _descend(risk, p, valid, bounds, optimizer, steps, key))
        best, history, starts_valid, felt = to_numpy(search(start))
        if not starts_valid:
            raise ValueError(
                f"{estimator} has no normal limit at some of these gamma; start elsewhere"
            )
        measure = host_program(lambda p: _measure(risk, p, test_steps, key))
        (before, *_), (after, chosen, undefined) = to_numpy([measure(p) for p in (start, best)])
    if not np.isfinite(after.mean()):
        raise ValueError("the risk is undefined: on some model, no level gives an estimate")
    _warn_of_failures(felt, before - after)
    return Tuned(
        best,
        estimator.bind(**best) if isinstance(estimator, Estimator) else None,
        after.mean(),
        _stderr(after),
        before.mean(),
        _stderr(before),
        _stderr(before - after),
        None if risk.levels is None else risk.levels[chosen],
        undefined,
        history,
    )


def _warn_of_failures(felt: Tree, gains: np.ndarray) -> None:
    """`felt` says of each parameter whether it ever had a gradient."""
    for place, had_gradient in jax.tree.leaves_with_path(felt):
        if not had_gradient:
            name = jax.tree_util.keystr(place, simple=True, separator=".") or "params"
            warnings.warn(
                f"the parameter {name!r} has no gradient, so it stays at its start. It may enter "
                "only through a rank or a comparison; compare a grid of it with jtail.simulate",
                stacklevel=3,
            )
    if gains.mean() < -2 * _stderr(gains):
        warnings.warn(
            f"the start was better: the risk rose by {-gains.mean():.2g}. Lower the optimiser's "
            "learning rate, or take more steps or runs",
            stacklevel=3,
        )


def _stderr(batches: np.ndarray) -> Any:
    return batches.std(ddof=1) / np.sqrt(len(batches))


def _region(estimator: Any, gammas: np.ndarray | None) -> Callable[[Any], Array]:
    """Whether parameters give a finite asymptotic variance at the extreme γ, if theory can tell."""
    knowable = isinstance(estimator, Estimator) and estimates_gamma(estimator)
    if not knowable or gammas is None or requirements(estimator).median:
        return lambda params: jnp.array(True)

    def variance(params: Tree, gamma: Any) -> Array:
        law = limit_law(gamma, -1, heavy=bool(gammas.min() > 0))
        try:
            return delta.expand(cast(estimator.bind(**params), np.float64), law).variance
        except NoLimit:
            return jnp.nan * gamma

    extremes = np.array([gammas.min(), gammas.max()])
    return lambda params: ~jnp.isinf(jax.vmap(variance, (None, 0))(params, extremes)).any()


class _Curves(NamedTuple):
    """For each law and level."""

    risk: Array
    """The mean of the defined losses."""
    defined: Array
    """Their share."""


class _Descent(NamedTuple):
    params: Tree
    optimizer_state: Tree
    memory: _Curves
    """A fading sum over the batches so far, by which the levels are chosen."""


def _curves(losses: Array) -> _Curves:
    defined = ~jnp.isnan(losses)
    risk = jnp.where(defined, losses, 0).sum(-1) / defined.sum(-1).clip(1)
    return _Curves(risk, defined.mean(-1, float))


def _best_levels(curves: _Curves) -> Array:
    eligible = curves.defined >= 0.99 * curves.defined.max(-1, keepdims=True)
    return jnp.where(eligible, curves.risk, jnp.inf).argmin(-1)


def _at(curves: Array, chosen: Array) -> Array:
    return jnp.take_along_axis(curves, chosen[:, None], -1)[:, 0]


def _descend(
    risk: risks.Risk, start: Tree, valid: Any, bounds: Any, optimizer: Any, steps: int, key: Real
) -> tuple[Tree, Array, Array, Tree]:
    optimizer = optax.with_extra_args_support(optimizer)

    def step(state: _Descent, batch: Array) -> tuple[_Descent, Tree]:
        params, optimizer_state, memory = state

        def objective(params: Tree) -> tuple[Array, Any]:
            curves = _curves(risk.losses(params, batch))
            seen = jax.tree.map(lambda old, new: _MEMORY * old + new, memory, curves)
            return (risk.weights * _at(curves.risk, _best_levels(seen))).sum(), seen

        (value, memory), gradient = jax.value_and_grad(objective, has_aux=True)(params)
        gradient = jax.tree.map(lambda g: jnp.where(jnp.isfinite(g), g, 0), gradient)
        extra = {"value": value, "grad": gradient, "value_fn": lambda p: objective(p)[0]}
        updates, optimizer_state = optimizer.update(gradient, optimizer_state, params, **extra)
        moved = optax.apply_updates(params, updates)
        if bounds is not None:
            moved = optax.projections.projection_box(moved, *bounds)
        # A step into the region with no finite variance is not taken.
        allowed = valid(moved)
        params = jax.tree.map(lambda new, old: jnp.where(allowed, new, old), moved, params)
        return _Descent(params, optimizer_state, memory), (value, jax.tree.map(jnp.any, gradient))

    shapes = jax.eval_shape(lambda: _curves(risk.losses(start, jnp.asarray(key))))
    memory = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)
    batches = _keys(key, 0, steps)
    first = _Descent(start, optimizer.init(start), memory)
    last, (history, felt) = lax.scan(step, first, batches)
    return last.params, history, valid(start), jax.tree.map(jnp.any, felt)


def _keys(key: Real, purpose: int, count: int) -> Array:
    return random.substream(random.substream(jnp.asarray(key), purpose), jnp.arange(count))


def _measure(risk: risks.Risk, params: Tree, batches: int, key: Real) -> tuple[Array, Array, Array]:
    """The risk in each batch. Levels are chosen on as many other batches, so luck cannot help."""
    by_batch = lax.map(
        lambda batch: _curves(risk.losses(params, batch)), _keys(key, 1, 2 * batches)
    )
    chosen = _best_levels(jax.tree.map(lambda part: part[:batches].mean(0), by_batch))
    curves, shares = (jax.vmap(_at, (0, None))(part[batches:], chosen) for part in by_batch)
    values = (risk.weights * jnp.where(shares.max(0) > 0, curves, jnp.nan)).sum(-1)
    return values, chosen, (risk.weights * (1 - shares.mean(0))).sum()
