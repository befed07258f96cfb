"""The two promises, against what commit 5d81554 wrote: programs keep working, and files open."""

import json
import shutil

import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jtail
from jtail.simulation import storage
from tests.released import STUDIES, public_surface
from tests.support import DATA

FOLDER = DATA / "released"


def assert_goes_on_as_released(study, name):
    expected = jtail.load(FOLDER / f"{name}-3.jtail")
    # In float32, versions of XLA round the wild moment estimates at k = 10 differently.
    rtol = 2e-3 if "dtype" in STUDIES[name] else 1e-9
    assert list(study) == list(expected)
    for estimator in expected:
        pairs = zip(study[estimator].replicates, expected[estimator].replicates, strict=True)
        for ours, theirs in pairs:
            assert_array_equal(ours.undefined, theirs.undefined)
            assert_allclose([ours.mean, ours.std], [theirs.mean, theirs.std], rtol)


def test_the_public_surface_never_shrinks():
    released = json.loads((FOLDER / "surface.json").read_text())
    assert sorted(set(released) - set(public_surface())) == []


@pytest.mark.parametrize("name", STUDIES)
def test_a_saved_study_opens_and_extends(name):
    assert_goes_on_as_released(jtail.load(FOLDER / f"{name}-2.jtail").extend(1), name)


@pytest.mark.parametrize("name", STUDIES)
def test_a_checkpoint_resumes_inside_a_replicate(name, tmp_path):
    path = shutil.copy(FOLDER / f"{name}-stopped.jtail", tmp_path)
    state = storage.read(path)
    assert 0 < next(iter(state.replicates[1].values())).defined.max() < STUDIES[name]["runs"]
    assert_goes_on_as_released(jtail.simulate(**STUDIES[name], replicates=3, checkpoint=path), name)
