"""Tensors on devices that this machine lacks, played by a small library of mocks."""

import sys
import types

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jtail
from jtail.data import foreign
from tests.support import P

CODES = {"cpu": 1, "cuda": 2, "pinned": 3, "mps": 8}
LARGE = 2**40 + (P * 1000).astype(np.int64) * 2**31


class Tensor:
    """Like PyTorch's, it shares only host memory, and has a method to copy itself there."""

    __module__ = "mock_tensors"

    def __init__(self, values, device):
        if device == "mps" and values.dtype == np.float64:
            raise TypeError("no float64 here")
        self.values = values
        self.device = device
        self.dtype = values.dtype

    def __dlpack_device__(self):
        return CODES[self.device], 0

    def __dlpack__(self, **options):
        if self.device not in ("cpu", "pinned"):
            raise BufferError("not in host memory")
        return self.values.__dlpack__(**options)

    def cpu(self):
        return Tensor(self.values, "cpu")


@pytest.fixture(autouse=True)
def library(monkeypatch):
    module = types.ModuleType("mock_tensors")
    module.from_dlpack = lambda array: Tensor(np.asarray(array), "cpu")
    # As in PyTorch, pinned memory belongs to the device "cpu".
    module.asarray = lambda array, device: Tensor(array, device.replace("pinned", "cpu"))
    monkeypatch.setitem(sys.modules, module.__name__, module)


@pytest.mark.parametrize(
    ("values", "device", "result_device", "result_dtype"),
    [
        (P, "cuda", "cuda", np.float64),
        (P.astype(np.float32)[::2], "cuda", "cuda", np.float32),
        (LARGE, "cuda", "cuda", np.float64),
        (LARGE, "mps", "mps", np.float32),
        (P, "pinned", "cpu", np.float64),
    ],
)
def test_they_go_through_the_host_and_come_back(values, device, result_device, result_dtype):
    found = jtail.hill(Tensor(values, device), [50])
    assert (found.device, found.dtype) == (result_device, result_dtype)
    expected = jtail.hill(values.astype(np.float64), [50])
    assert_allclose(found.values, expected, rtol=10 * np.finfo(result_dtype).eps)


@pytest.mark.parametrize("values", [1e300 * P, LARGE])
def test_64_bits_that_jax_can_read_are_not_narrowed(values, monkeypatch):
    monkeypatch.setattr(foreign, "_is_on_host", lambda x: False)
    monkeypatch.setattr(Tensor, "cpu", None)
    found = jtail.hill(Tensor(values, "cpu"), [50])
    assert_allclose(found.values, jtail.hill(values, [50]), rtol=1e-14)


def test_one_that_cannot_be_read_says_so(monkeypatch):
    monkeypatch.delattr(Tensor, "cpu")
    with pytest.raises(TypeError, match="convert it to NumPy yourself"):
        jtail.hill(Tensor(P, "cuda"))


def test_views_and_types_of_real_tensors():
    torch = pytest.importorskip("torch")
    table = torch.asarray(np.stack([P, 2 * P], 1))
    tensors = (
        table[:, 1],
        table.T,
        table[::3, 0].bfloat16(),
        table[:, 0].half(),
        torch.asarray(LARGE),
    )
    for x in tensors:
        found = jtail.hill(x, 50)
        assert isinstance(found, torch.Tensor)
        assert_allclose(found.numpy(), jtail.hill(x.double().numpy(), 50), rtol=1e-6)
    assert isinstance(jtail.fit(table[:, 0]).isf(1e-3), torch.Tensor)
