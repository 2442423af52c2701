"""The example for several machines, as two processes on loopback."""

import os
import runpy
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
EXAMPLE = ROOT / "examples" / "several_machines.py"
# Gloo listens wherever the host's name resolves to, and JAX has no setting for that.
ON_LOOPBACK = f"""
import functools, runpy
from jaxlib import _jax
gloo = _jax.make_gloo_tcp_collectives
_jax.make_gloo_tcp_collectives = functools.partial(gloo, hostname="127.0.0.1")
runpy.run_path({str(EXAMPLE)!r}, run_name="__main__")
"""
SETTINGS = {
    "JAX_PLATFORMS": "cpu",
    "JAX_NUM_CPU_DEVICES": "1",
    "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
    "no_grpc_proxy": "127.0.0.1",
}


def test_each_of_two_processes_gets_the_answers_of_one(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    command = [sys.executable, "-c", ON_LOOPBACK, "--coordinator", address, "--processes", "2"]
    processes = [
        subprocess.Popen(
            [*command, "--number", str(number), "--save", tmp_path / f"{number}.npz"],
            cwd=ROOT,
            env=os.environ | SETTINGS,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        for number in range(2)
    ]
    try:
        outputs = [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
            process.wait()
    assert [process.returncode for process in processes] == [0, 0], "\n".join(outputs)

    example = runpy.run_path(str(EXAMPLE))
    fit, fits = example["fit_all_rows"](), example["try_penalties"]()
    assert np.flatnonzero(fit.x).tolist() == [0, 1, 2]
    for number, output in enumerate(outputs):
        assert f"process {number} of 2" in output
        saved = np.load(tmp_path / f"{number}.npz")
        np.testing.assert_allclose(saved["fit"], fit.x, atol=1e-6)
        np.testing.assert_allclose(saved["fits"], fits.x, atol=1e-6)
