"""What each release stored still opens and extends."""

import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jtail
from jtail.simulation import storage
from tests.released import STUDIES, SWEEPS
from tests.support import DATA

FOLDERS = {
    "5d81554": DATA / "released",
    "cba1411": DATA / "released" / "cba1411",
    "4770a9b": DATA / "released" / "4770a9b",
}
STUDY_FILES = [(name, release) for name in ("burr", "student") for release in FOLDERS]
STUDY_FILES += [("kept", "4770a9b")]
SWEEP_FILES = [(name, release) for name in ("plain", "censored") for release in list(FOLDERS)[1:]]
SWEEP_FILES += [("kept", "4770a9b")]


def assert_goes_on_as_released(study, expected):
    # In float32, versions of XLA round the wild moment estimates at k = 10 differently.
    rtol = 2e-3 if expected.info["settings"]["dtype"] == "float32" else 1e-9
    assert list(study) == list(expected)
    for estimator in expected:
        pairs = zip(study[estimator].replicates, expected[estimator].replicates, strict=True)
        for ours, theirs in pairs:
            assert_array_equal(ours.undefined, theirs.undefined)
            assert_allclose([ours.mean, ours.std], [theirs.mean, theirs.std], rtol)
            assert_allclose([ours.coverage, ours.width], [theirs.coverage, theirs.width], rtol)
            if expected.info["settings"]["keep"]:
                assert_allclose(ours.estimates, theirs.estimates, rtol)


def assert_every_cell_goes_on_as_released(table, expected):
    assert list(table) == list(expected)
    for cell in expected:
        assert_goes_on_as_released(table[cell], expected[cell])


@pytest.mark.parametrize(("name", "release"), STUDY_FILES)
def test_a_saved_study_opens_and_extends(name, release):
    shorter, longer = (jtail.load(FOLDERS[release] / f"{name}-{r}.jtail") for r in (2, 3))
    own_code = {"estimators": STUDIES[name]["estimators"]} if name == "kept" else {}
    assert_goes_on_as_released(shorter.extend(1, **own_code), longer)


def test_a_merged_study_opens_and_extends():
    shorter, longer = (jtail.load(FOLDERS["4770a9b"] / f"merged-{r}.jtail") for r in (2, 3))
    assert shorter.info["settings"]["earlier_seeds"] == [[1, 1]]
    assert_goes_on_as_released(shorter.extend(1), longer)


@pytest.mark.parametrize("path", sorted(DATA.glob("released/**/*-3.jtail")), ids=lambda p: p.stem)
def test_a_file_of_any_release_is_saved_again_whole(path, tmp_path):
    jtail.load(path).save(tmp_path / "again")
    with np.load(path) as before, np.load(tmp_path / "again") as after:
        assert sorted(after) == sorted(before)
        for member in set(before) - {"header"}:
            assert_array_equal(after[member], before[member])
    assert jtail.load(tmp_path / "again").summary().equals(jtail.load(path).summary())


@pytest.mark.parametrize(("name", "release"), STUDY_FILES)
def test_a_checkpoint_resumes_inside_a_replicate(name, release, tmp_path):
    path = shutil.copy(FOLDERS[release] / f"{name}-stopped.jtail", tmp_path)
    (state,) = storage.read(path).values()
    assert 0 < next(iter(state.replicates[1].values())).defined.max() < STUDIES[name]["runs"]
    resumed = jtail.simulate(**STUDIES[name], replicates=3, checkpoint=path)
    assert_goes_on_as_released(resumed, jtail.load(FOLDERS[release] / f"{name}-3.jtail"))


@pytest.mark.parametrize(("name", "release"), SWEEP_FILES)
def test_a_saved_sweep_opens_and_extends(name, release):
    shorter, longer = (jtail.load(FOLDERS[release] / f"sweep-{name}-{r}.jtail") for r in (2, 3))
    assert_every_cell_goes_on_as_released(shorter.extend(1), longer)


@pytest.mark.parametrize(("name", "release"), SWEEP_FILES)
def test_a_sweeps_checkpoint_resumes_inside_a_cell(name, release, tmp_path):
    path = shutil.copy(FOLDERS[release] / f"sweep-{name}-stopped.jtail", tmp_path)
    first, second, *_ = storage.read(path).values()
    assert first.finished
    assert 0 < next(iter(second.replicates[1].values())).defined.max() < SWEEPS[name]["runs"]
    resumed = jtail.sweep(**SWEEPS[name], replicates=3, checkpoint=path)
    expected = jtail.load(FOLDERS[release] / f"sweep-{name}-3.jtail")
    assert_every_cell_goes_on_as_released(resumed, expected)
