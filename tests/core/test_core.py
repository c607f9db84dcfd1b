"""The small parts of calibrator/core."""

import os
import subprocess
import sys

import pytest
from support import ROOT

from calibrator.core.cores import usable_cores
from calibrator.core.flow_order import latest_flows, next_same_flows, previous_same_flows


@pytest.mark.parametrize(
    ("line", "files", "cores"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 2),
        ("0::/", {"cpu.max": "max 100000"}, 16),
        ("0::/slurm/job", {"slurm/cpu.max": "300000 100000", "slurm/job/cpu.max": "max 100000"}, 3),
        (
            "4:cpu,cpuacct:/a",
            {"cpu,cpuacct/cpu.cfs_quota_us": "50000", "cpu,cpuacct/cpu.cfs_period_us": "100000"},
            1,
        ),
        ("4:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 16),
        ("0::/", {"cpu.max": "nonsense"}, 16),
    ],
)
def test_a_cpu_quota_limits_the_cores(tmp_path, monkeypatch, line, files, cores):
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: range(16), raising=False)
    contents = {"proc/self/cgroup": line} | {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in contents.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert usable_cores(tmp_path) == cores


def test_flows_of_the_same_nucleotide():
    order = "TACGTCTGAGCA"
    assert previous_same_flows(order).tolist() == [
        order.rfind(base, 0, flow) for flow, base in enumerate(order)
    ]
    following = [(order + base).find(base, flow + 1) for flow, base in enumerate(order)]
    assert next_same_flows(order).tolist() == following
    assert latest_flows(order)[:, 6].tolist() == [1, 5, 3, 6]


def test_a_constant_from_another_file_is_not_cached_stale(tmp_path):
    (tmp_path / "kernels.py").write_text(
        "from calibrator.core.jit import helper, kernel\n"
        "from constants import STEP\n"
        "@helper\ndef add(value):\n    return value + STEP\n"
        "@kernel\ndef step(value):\n    return add(value)\n"
    )
    code = "import kernels; print(kernels.step(1), len(kernels.step.stats.cache_hits))"
    results = []
    for step in (1, 1, 20):
        (tmp_path / "constants.py").write_text(f"STEP = {step}\n")
        environment = os.environ | {"PYTHONPATH": str(ROOT)}
        command = [sys.executable, "-B", "-c", code]
        results.append(subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).strip())
    assert results == ["2 0", "2 1", "21 0"]
