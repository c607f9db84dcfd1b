"""The small parts of calibrator/core."""

import os
import subprocess
import sys

import pytest
from support import ROOT

from calibrator.core.flow_order import latest_flows, next_same_flows, previous_same_flows
from calibrator.core.threads import thread_count


@pytest.mark.parametrize(("cores", "threads"), [(1, 1), (3, 3), (64, 8)])
def test_by_default_there_is_a_thread_for_each_usable_core_up_to_eight(monkeypatch, cores, threads):
    monkeypatch.setattr("joblib.cpu_count", lambda: cores)
    assert thread_count(None) == threads


def test_flows_of_the_same_nucleotide():
    order = "TACGTCTGAGCA"
    assert previous_same_flows(order).tolist() == [
        order.rfind(base, 0, flow) for flow, base in enumerate(order)
    ]
    following = [(order + base).find(base, flow + 1) for flow, base in enumerate(order)]
    assert next_same_flows(order).tolist() == following
    assert latest_flows(order)[:, 6].tolist() == [1, 5, 3, 6]


def test_a_kernel_of_another_release_is_not_used(tmp_path):
    (tmp_path / "kernels.py").write_text(
        "from calibrator.core.jit import helper, kernel\n"
        "from constants import STEP\n"
        "@helper\ndef add(value):\n    return value + STEP\n"
        "@kernel\ndef step(value):\n    return add(value)\n"
    )
    code = "import calibrator.version, constants; calibrator.version.__version__ = constants.RELEASE\n"
    code += "import kernels; print(kernels.step(1), len(kernels.step.dispatcher.stats.cache_hits))"
    results = []
    for step in (1, 1, 20):
        (tmp_path / "constants.py").write_text(f"STEP = {step}\nRELEASE = '{step}.0'\n")
        environment = os.environ | {"PYTHONPATH": str(ROOT)}
        command = [sys.executable, "-B", "-c", code]
        results.append(subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).strip())
    assert results == ["2 0", "2 1", "21 0"]
