import gc
import os
from importlib.metadata import version

# The tests run one process a core, and BLAS threads would spin against each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The older code generator, which later versions drop, compiles twice as fast. Tidying the loops
# takes another tenth of its time.
if version("jaxlib").startswith("0.10."):
    os.environ.setdefault(
        "XLA_FLAGS",
        "--xla_cpu_use_fusion_emitters=false "
        "--xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops",
    )

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
# Compiling takes nearly all of the suite's time, and this halves it.
jax.config.update("jax_disable_most_optimizations", True)
gc.set_threshold(100_000)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


def pytest_sessionstart():
    if os.environ.get("JAXPD_REQUIRE_GPU") == "1" and jax.default_backend() != "gpu":
        raise pytest.UsageError("JAXPD_REQUIRE_GPU=1, but JAX finds no GPU.")


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """Each program maps memory of its own, and the operating system limits the maps."""
    yield
    jax.clear_caches()
    gc.unfreeze()
    gc.collect()


@pytest.fixture(autouse=True)
def freeze_older_objects():
    """Otherwise tracing and JAX's leak checker spend their time walking objects that stay."""
    gc.freeze()


@pytest.fixture
def compilations():
    """A list that grows by a program's name each time XLA compiles."""
    events = []

    def record(name, duration, fun_name="", **_):
        if name.endswith("backend_compile_duration"):
            events.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(record)
    jax.jit(lambda: jax.numpy.zeros(()))()
    assert events, "JAX no longer reports compilations under this name"
    yield events
    jax.monitoring.unregister_event_duration_listener(record)


@pytest.fixture
def optimised():
    """Compile as users do, for a test whose result could depend on the optimiser."""
    jax.clear_caches()
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


class PytreeTypes:
    def __contains__(self, kind):
        return jax.tree_util.is_tree_node(kind)


@pytest.fixture
def nnx(monkeypatch):
    """Flax 0.12.12 imports a private table of pytree types that JAX 0.12.2 no longer has."""
    if not hasattr(jax._src.tree_util, "_registry"):
        monkeypatch.setattr(jax._src.tree_util, "_registry", PytreeTypes(), raising=False)
    from flax import nnx

    return nnx
