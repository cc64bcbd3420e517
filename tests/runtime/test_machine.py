import pytest

from dmfm.runtime import machine

GIGABYTE = 2**30
CASES = {
    "version 2": (
        "0::/a/b",
        {"a/cpu.max": "50000 100000", "a/b/cpu.max": "max 100000", "a/b/memory.max": GIGABYTE},
        {},
    ),
    "version 2, in a container": ("0::/", {"cpu.max": "100000 100000", "memory.max": GIGABYTE}, {}),
    "version 1": (
        "4:cpu,cpuacct:/job\n3:memory:/job",
        {
            "cpu,cpuacct/job/cpu.cfs_quota_us": 80000,
            "cpu,cpuacct/job/cpu.cfs_period_us": 100000,
            "cpu,cpuacct/cpu.cfs_quota_us": -1,
            "cpu,cpuacct/cpu.cfs_period_us": 100000,
            "memory/job/memory.limit_in_bytes": GIGABYTE,
        },
        {},
    ),
    "Slurm": ("", {}, {"SLURM_CPUS_PER_TASK": "1", "SLURM_MEM_PER_NODE": "1024"}),
    "Slurm, by the core": (
        "",
        {},
        {"SLURM_CPUS_PER_TASK": "1", "SLURM_MEM_PER_CPU": "512", "SLURM_CPUS_ON_NODE": "2"},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_limits_are_respected(case, tmp_path, monkeypatch):
    membership, files, environment = CASES[case]
    for name, content in {"membership": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(str(content))
    monkeypatch.setattr(machine, "PROC", tmp_path / "membership")
    monkeypatch.setattr(machine, "CGROUPS", tmp_path)
    monkeypatch.setattr(machine.os, "sched_getaffinity", lambda process: range(64))
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    assert (machine.cores.__wrapped__(), machine.memory.__wrapped__()) == (1, GIGABYTE)
