import jax
import pytest


@pytest.fixture(autouse=True)
def unoptimised_compilation():
    """Compilation is nearly all of the cost here, and the programs are too small to gain by it."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
