"""JAX fixes its devices when it starts, so these tests run in a process of their own.

To run one file alone: JAX_NUM_CPU_DEVICES=4 pytest tests/devices/sharded_matrix.py
"""

import os
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", ["sharded_matrix", "sharded_sweep"])
def test_the_checks_on_four_devices_pass(name):
    settings = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "4", "JAXPD_REQUIRE_GPU": "0"}
    file = Path(__file__).with_name(f"{name}.py")
    result = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", file],
        env=os.environ | settings,
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert result.returncode == 0, result.stdout + result.stderr
