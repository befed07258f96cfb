"""Fit the scenarios of the default `jtail.fit` with `jtail.tune`, and store them."""

import argparse
import json
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import special

import jtail
from calibration import laws
from jtail.backend.kernels import host_job
from jtail.data.arrays import cast
from jtail.inference import averaging, blocks
from jtail.inference.averaging import Scenarios

SCENARIOS, RUNS = 64, 64
GROUPS, LAWS_IN_A_GROUP = 4, 8  # in one step


def draw_pool(count: int, rng: np.random.Generator) -> tuple[blocks.Blocks, dict[str, Any]]:
    """The blocks of `RUNS` samples from each of `count` laws, and what is true of each law."""
    sizes = np.exp(rng.uniform(np.log(70), np.log(50_000), count)).round()
    ranks = np.asarray(blocks.edges(jnp.asarray(sizes)))
    gaps, errors, settles = [], [], []
    for n, bounds in zip(sizes, ranks.T, strict=True):
        law = laws.draw(rng)
        # Uniform order statistics at chosen ranks are ratios of sums of gamma variables.
        sums = rng.gamma(np.diff(bounds, prepend=0, append=n + 1), size=(RUNS, len(bounds) + 1))
        s = sums.cumsum(1)[:, :-1] / sums.sum(1, keepdims=True)
        gaps.append(-np.diff(np.interp(special.logit(s), laws.LOGITS, law)).T)
        errors.append(laws.best_hill_error(law, int(n)))
        settles.append(laws.settles(law))
    pool = blocks.from_gaps(
        jnp.asarray(np.stack(gaps, 1)), jnp.asarray(ranks)[..., None], sizes[:, None]
    )
    pool = blocks.Blocks(*(field.swapaxes(0, 1) for field in pool[:3]), pool.size)
    return cast(pool, np.float32), {
        "hill": np.array(errors)[:, None],
        "settles": np.array(settles)[:, None],
    }


def first_guess(rng: np.random.Generator) -> Scenarios:
    """Smooth biases of many speeds and both signs, and Pareto tails that start at many depths."""
    place = np.arange(SCENARIOS)
    smooth, zero = place < SCENARIOS // 2, np.zeros(SCENARIOS)
    falling = smooth & (place % 8 >= 5)
    splice = np.linspace(-4, -0.05, SCENARIOS // 2)
    return Scenarios(
        log_decay=rng.uniform(
            np.log(np.where(falling, 0.5, 0.25)),
            np.log(np.where(falling, 1.5, np.where(smooth, 3, 0.7))),
        ),
        bend=np.where(falling, 1.0, rng.uniform(-3, -0.5, SCENARIOS)),
        amplitude=np.where(falling, -1 - 1.5 * (place % 2), rng.uniform(0.4, 1.2, SCENARIOS)),
        log_amplitude_spread=np.where(smooth & ~falling, -1.5, -0.5),
        body=np.where(falling & (place % 8 > 5), 1.0, 0.0),
        log_body_decay=rng.uniform(0, 1, SCENARIOS),
        log_roughness=rng.uniform(-4, -1, SCENARIOS),
        log_walk_decay=zero + 1,
        onset=np.r_[np.full(SCENARIOS // 2, -25.0), splice],
        log_jump=np.where(smooth, -12.0, np.where(place % 2, -1.0, -4.0)),
        shrinkage=zero + 1,
        **dict.fromkeys(("weight", "weight_trend", "doubt", "doubt_trend", "log_inflation"), zero),
    )


def procedure(scenarios: Scenarios, drawn: blocks.Blocks) -> tuple[Any, Any]:
    """ln γ and its standard error. A few laws at a time, in float32, stay in the cache."""
    # Onsets keep to their even grid, and the shrinkage is set afterwards.
    fixed = {
        name: jax.lax.stop_gradient(getattr(scenarios, name)) for name in ("onset", "shrinkage")
    }
    single = cast(scenarios._replace(**fixed), np.float32)

    @jax.checkpoint
    def on_group(group: blocks.Blocks) -> tuple[Any, Any]:
        group = blocks.Blocks(*(field.swapaxes(0, 1) for field in group[:3]), group.size)
        return averaging.average(group, single)[:2]

    return jax.lax.map(on_group, drawn)


def loss(found: tuple[Any, Any], truth: dict[str, Any]) -> Any:
    """For each law: its error against Hill's best, and how honest its intervals are."""
    error, stderr = found  # The true ln γ is 0.
    ratio = jnp.sqrt((jnp.expm1(error) ** 2).mean(-1, keepdims=True) / truth["hill"])
    accuracy = ratio + 5 * jax.nn.relu(ratio - 1.35) ** 2
    score = jnp.abs(jax.lax.stop_gradient(error)) / (1.96 * stderr)
    coverage = jax.nn.sigmoid(8 * (1 - score)).mean(-1, keepdims=True)
    shortfall = truth["settles"] * jax.nn.relu(0.91 - coverage) ** 2
    # Bounded, or the rare laws that look exactly Pareto and are not would widen every interval.
    shortfall /= 1 + shortfall / 0.3**2
    honesty = jnp.log(stderr).mean(-1, keepdims=True) + 3 * (1 - coverage) + 150 * shortfall
    return accuracy + 0.2 * honesty


def with_mean_coverage(scenarios: Scenarios, pool: blocks.Blocks) -> Scenarios:
    """Scale the standard error so that 95% intervals cover 95% of the first 2000 laws' samples."""
    first = jax.tree.map(lambda a: a[:2000].reshape(-1, LAWS_IN_A_GROUP, *a.shape[1:]), pool)
    error, stderr = jax.jit(procedure)(scenarios, first)
    factor = np.quantile(np.abs(error / stderr), 0.95) / special.ndtri(0.975)
    return scenarios._replace(shrinkage=scenarios.shrinkage * factor)


def store(scenarios: Scenarios, path: Path) -> None:
    lines = [
        f'"{name}": {json.dumps(v.round(4).tolist())}' for name, v in scenarios._asdict().items()
    ]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--laws", type=int, default=20_000)
    parser.add_argument("--steps", type=int, default=7000)
    parser.add_argument("--out", default=Path(averaging.__file__).with_name("scenarios.json"))
    options = parser.parse_args()
    rng = np.random.default_rng(2026)
    with host_job():
        pool, truth = draw_pool(options.laws, rng)

    def cases(key: Any) -> tuple[Any, Any]:
        chosen = jax.random.randint(key, (GROUPS, LAWS_IN_A_GROUP), 0, options.laws)
        return jax.tree.map(lambda a: jnp.asarray(a)[chosen], (pool, truth))

    schedule = optax.warmup_cosine_decay_schedule(0, 0.02, options.steps // 20, options.steps)
    tuned = jtail.tune(
        procedure,
        cases,
        params=first_guess(rng),
        loss=loss,
        optimizer=optax.chain(optax.clip_by_global_norm(10.0), optax.adam(schedule)),
        steps=options.steps,
        test_steps=40,
    )
    print(
        f"loss {tuned.initial_risk:.4f} at the start, {tuned.risk:.4f} ± {tuned.stderr:.4f} tuned"
    )
    store(with_mean_coverage(tuned.params, pool), Path(options.out))


if __name__ == "__main__":
    main()
