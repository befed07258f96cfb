"""`check` passes what is sound, and names what is not."""

import jax.numpy as jnp
import pytest

import jtail
from tests import formulas
from tests.support import ESTIMATORS, quick_if


@pytest.mark.parametrize("name", [quick_if(name == "mean_of_order_p", name) for name in ESTIMATORS])
def test_every_built_in_estimator_passes(name):
    verdict = jtail.check(ESTIMATORS[name])
    assert verdict, verdict
    assert repr(verdict).splitlines()[0].endswith("passes")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["capped", "rank_trimmed", "nested", "stacked", "by_root"])
def test_a_sound_formula_passes(name):
    assert (verdict := jtail.check(getattr(formulas, name))), verdict


@jtail.estimator
def in_units(tail):
    return tail.log_moment(1) + (tail.threshold > 1.3) / tail.k**2


@jtail.estimator
def leaking(tail):
    h = tail.log_moment(1)
    return jnp.where(h > 0, h, jnp.sqrt(-h))


@pytest.mark.parametrize(
    ("estimator", "failure"),
    [
        (formulas.larger, "variance"),
        quick_if(False, formulas.by_bisection, "gradients"),
        quick_if(False, formulas.one_rank, "gradients"),
        quick_if(False, formulas.frozen_order, "gradients"),
        quick_if(False, formulas.rounded, "variance"),
        quick_if(False, leaking, "gradients"),
        quick_if(False, in_units, "units"),
        quick_if(False, jtail.mean_of_order_p.bind(p=5.0), "variance"),
    ],
    ids=lambda value: getattr(value, "name", value),
)
def test_a_fault_is_named(estimator, failure):
    verdict = jtail.check(estimator)
    assert failure in verdict.failures
    assert f"FAIL {failure}" in repr(verdict)


@pytest.mark.slow
def test_a_wrong_theory_is_caught():
    """A declared limit that is another estimator's."""
    wrong = jtail.estimator(limit=jtail.hill.on)(lambda tail: jtail.moment_ratio.on(tail))
    assert jtail.check(wrong).failures == ["variance", "bias"]


def test_a_grid_is_refused():
    with pytest.raises(ValueError, match="not a grid"):
        jtail.check(jtail.lehmer.bind(p=[1, 2]))
