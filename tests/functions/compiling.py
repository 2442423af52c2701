import functools

import jax


@functools.cache
def _quick_options():
    unoptimised = {"xla_backend_optimization_level": 0}
    options = {**unoptimised, "xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(abs, compiler_options=options)(1.0)
    except jax.errors.JaxRuntimeError:  # later versions of XLA have only the new emitters
        return unoptimised
    return options


def compiled(function):
    """`jax.jit` under strict promotion rules, with as little time as possible spent compiling."""

    @functools.wraps(function)
    def strict(*arguments):
        with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
            return function(*arguments)

    return jax.jit(strict, compiler_options=_quick_options())
