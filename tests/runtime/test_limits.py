"""Control groups as Slurm and containers set them, and blocks that do not depend on memory."""

import tomllib

import pytest

from jtail.runtime import limits, sizing
from tests.support import ROOT

SECOND = {
    "membership": "0::/slurm/job/step",
    "slurm/memory.max": "9000",
    "slurm/memory.current": "8500",
    "slurm/memory.stat": "anon 8000\ninactive_file 50\nactive_file 150",
    "slurm/job/memory.max": "2000",
    "slurm/job/memory.current": "1000",
    "slurm/job/step/memory.max": "max",
    "slurm/job/cpu.max": "50000 100000",
    "slurm/job/step/cpu.max": "max 100000",
}
FIRST = {
    "membership": "4:memory:/job\n2:cpu,cpuacct:/job",
    "memory/job/memory.limit_in_bytes": "1000",
    "memory/job/memory.usage_in_bytes": "990",
    "memory/job/memory.stat": "total_rss 300\ntotal_active_file 680\ntotal_inactive_file 10",
    "cpu,cpuacct/job/cpu.cfs_quota_us": "100000",
    "cpu,cpuacct/job/cpu.cfs_period_us": "100000",
    "cpu,cpuacct/cpu.cfs_quota_us": "-1",
    "cpu,cpuacct/cpu.cfs_period_us": "100000",
}


@pytest.mark.parametrize("files", [FIRST, SECOND], ids=["version 1", "version 2"])
def test_the_tightest_control_group_counts(files, tmp_path, monkeypatch):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(limits, "_GROUPS", tmp_path)
    monkeypatch.setattr(limits, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(limits, "_quotas", limits._quotas.__wrapped__)
    assert (limits.available(), limits.cores()) == (700, 1)


def test_host_data_for_a_gpu_are_sorted_in_several_blocks(monkeypatch):
    monkeypatch.setattr(sizing, "default_platform", lambda: "gpu")
    assert 512 <= sizing.host_rows(10_000, 1024, 1) <= 10_000 // 8


def test_both_versions_of_cuda_have_an_extra():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    assert ("jax[cuda13]" in extras["cuda"][0], "jax[cuda12]" in extras["cuda12"][0]) == (
        True,
        True,
    )
