"""The two promises, against what each release wrote: programs keep working, and files open."""

import json
import shutil

import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jtail
from jtail.simulation import storage
from tests.released import STUDIES, SWEEPS, public_surface
from tests.support import DATA

RELEASES = {"5d81554": DATA / "released", "cba1411": DATA / "released" / "cba1411"}
WITH_SWEEPS = ["cba1411"]


def assert_goes_on_as_released(study, expected):
    # In float32, versions of XLA round the wild moment estimates at k = 10 differently.
    rtol = 2e-3 if expected.info["settings"]["dtype"] == "float32" else 1e-9
    assert list(study) == list(expected)
    for estimator in expected:
        pairs = zip(study[estimator].replicates, expected[estimator].replicates, strict=True)
        for ours, theirs in pairs:
            assert_array_equal(ours.undefined, theirs.undefined)
            assert_allclose([ours.mean, ours.std], [theirs.mean, theirs.std], rtol)


def assert_every_cell_goes_on_as_released(table, expected):
    assert list(table) == list(expected)
    for cell in expected:
        assert_goes_on_as_released(table[cell], expected[cell])


@pytest.mark.parametrize("release", RELEASES)
def test_the_public_surface_never_shrinks(release):
    released = json.loads((RELEASES[release] / "surface.json").read_text())
    assert sorted(set(released) - set(public_surface())) == []


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("name", STUDIES)
def test_a_saved_study_opens_and_extends(name, release):
    shorter, longer = (jtail.load(RELEASES[release] / f"{name}-{r}.jtail") for r in (2, 3))
    assert_goes_on_as_released(shorter.extend(1), longer)


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("name", STUDIES)
def test_a_checkpoint_resumes_inside_a_replicate(name, release, tmp_path):
    path = shutil.copy(RELEASES[release] / f"{name}-stopped.jtail", tmp_path)
    state = storage.read(path)
    assert 0 < next(iter(state.replicates[1].values())).defined.max() < STUDIES[name]["runs"]
    resumed = jtail.simulate(**STUDIES[name], replicates=3, checkpoint=path)
    assert_goes_on_as_released(resumed, jtail.load(RELEASES[release] / f"{name}-3.jtail"))


@pytest.mark.parametrize("release", WITH_SWEEPS)
@pytest.mark.parametrize("name", SWEEPS)
def test_a_saved_sweep_opens_and_extends(name, release):
    shorter, longer = (jtail.load(RELEASES[release] / f"sweep-{name}-{r}.jtail") for r in (2, 3))
    assert_every_cell_goes_on_as_released(shorter.extend(1), longer)


@pytest.mark.parametrize("release", WITH_SWEEPS)
@pytest.mark.parametrize("name", SWEEPS)
def test_a_sweeps_checkpoint_resumes_inside_a_cell(name, release, tmp_path):
    path = shutil.copy(RELEASES[release] / f"sweep-{name}-stopped.jtail", tmp_path)
    first, second, *_ = storage.read_cells(path).values()
    assert first.finished
    assert 0 < next(iter(second.replicates[1].values())).defined.max() < SWEEPS[name]["runs"]
    resumed = jtail.sweep(**SWEEPS[name], replicates=3, checkpoint=path)
    expected = jtail.load(RELEASES[release] / f"sweep-{name}-3.jtail")
    assert_every_cell_goes_on_as_released(resumed, expected)
