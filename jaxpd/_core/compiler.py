"""The one option of XLA's that jaxpd sets, for small programs that are called directly.

On the CPU, jaxlib 0.10 has an older code generator that compiles in about half the time, and is as
quick on small arrays. Later versions drop it, and no option applies inside a user's `jit`.
"""

from importlib.metadata import version

import jax

from jaxpd._core.arrays import is_transformed

QUICK_COMPILATION = {"xla_cpu_use_fusion_emitters": False}
_HAS_OLDER_GENERATOR = version("jaxlib").startswith("0.10.")


def can_compile_quickly() -> bool:
    """Whether a jitted function may be called with `QUICK_COMPILATION` here."""
    return _HAS_OLDER_GENERATOR and not is_transformed() and jax.default_backend() == "cpu"
