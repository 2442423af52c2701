"""A matrix-free operator from a linear JAX function."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import LinearMap, Numeric, PyTree, as_float, cast, is_concrete, like
from jaxpd._core.layout import Layout
from jaxpd._core.node import assign, static
from jaxpd._core.pairs import from_pairs, is_complex, paired, to_pairs
from jaxpd._core.program import Program, follow_data, opened
from jaxpd.operators._base import Operator
from jaxpd.operators._structure import Traits


class FromFunction(Operator):
    """x ↦ callable(x), with its adjoint by `jax.linear_transpose`.

    The callable is traced when the operator is built. The arrays and numbers that it closes over
    become leaves, so they can be swept and differentiated, and new values need no new compilation.
    Products are computed in the precision of x, whatever that of those constants.

    A callable that gives complex values makes a problem complex, and is then given complex x. One
    that keeps real x real acts on the real and imaginary parts of a complex x separately.

    Args:
        callable: A linear function, written in JAX, from an array or a pytree of arrays to another.
        shape: The shape of x: a length, a tuple, or a pytree of tuples.
        norm: An upper bound on the largest singular value. It is trusted, and with it nothing is
            estimated: neither the norm nor the sizes of the rows and columns, which are then taken
            to be alike.

    Raises:
        ValueError: If the callable is not linear. An affine one is not.
    """

    _constants: list[Array | tuple[Array, Array]]
    _program: Program = static()
    _inputs: Layout = static()
    _outputs: Layout = static()
    _norm: Array | None = None
    _is_complex: bool = static(default=False)
    """If so, the program is that of `_on_parts`."""

    def __init__(
        self, callable: Callable[[PyTree], PyTree], shape: PyTree, norm: Numeric = None
    ) -> None:
        if not isinstance(callable, Callable):  # type: ignore[arg-type]
            raise TypeError(f"FromFunction needs a callable, not {type(callable).__name__}.")
        source = Layout.from_shape(shape)
        assign(self, _norm=None if norm is None else _checked_norm(norm))
        with jax.default_matmul_precision("highest"), jax.numpy_dtype_promotion("standard"):
            try:
                traced, target, dtype = _trace(callable, source)
                gives_complex = False
            except _ComplexOutput:
                source, gives_complex = paired(source), True
                traced, target, dtype = _trace(functools.partial(_on_parts, callable), source)
            _check_linear(traced, dtype)
            # This does now, and once, whatever does not depend on x.
            zeros = source.zeros(dtype)
            _, linear = _linearise(functools.partial(_evaluate, traced, traced.consts), zeros)
            program, constants = Program.of(jax.make_jaxpr(linear)(zeros))
        constants = list(map(_as_leaves, constants))
        assign(self, _constants=constants, _program=program, _inputs=source, _outputs=target)
        try:
            jax.eval_shape(self.apply_adjoint, target.zeros(dtype))
        except (NotImplementedError, ValueError) as error:
            raise ValueError(
                f"JAX cannot transpose the callable given to FromFunction: {error}"
            ) from error
        if gives_complex:
            assign(self, _inputs=_unpaired(source), _outputs=_unpaired(target))
        assign(self, _is_complex=gives_complex)

    @property
    def is_complex(self) -> bool:
        return self._is_complex

    def _on_parts(self) -> "FromFunction":
        """This complex operator as a real one, on real and imaginary parts."""
        source, target = paired(self._inputs), paired(self._outputs)
        return self._replace(_inputs=source, _outputs=target, _is_complex=False)

    @property
    def source(self) -> Layout:
        return self._inputs

    @property
    def target(self) -> Layout:
        return self._outputs

    def apply(self, x: Array) -> Array:
        constants = [
            jax.lax.complex(*cast(c, x.dtype)) if isinstance(c, tuple) else c
            for c in self._constants
        ]
        return self._program.run(constants, [x], x.dtype)[0]

    def apply_adjoint(self, u: Array) -> Array:
        x = jax.ShapeDtypeStruct(self._inputs.packed_shape, u.dtype)
        return jax.linear_transpose(self.apply, x)(u)[0]

    @property
    def norm_bound(self) -> Array:
        return super().norm_bound if self._norm is None else self._norm

    @property
    def traits(self) -> Traits:
        return Traits(self._entries, uniform=self._norm is not None)

    def squared_apply(self, x: Array) -> Array:
        return super().squared_apply(x) if self._norm is None else self._even(x, self.target)

    def squared_adjoint(self, u: Array) -> Array:
        return super().squared_adjoint(u) if self._norm is None else self._even(u, self.source)

    def _even(self, x: Array, result: Layout) -> Array:
        """The squared product if all entries were alike, and every singular value the norm."""
        square = like(self._norm, x) ** 2 / max(self.source.size, self.target.size)
        return jnp.full(result.packed_shape, square * jnp.sum(x))

    def __repr__(self) -> str:
        return f"FromFunction({self.input_shape} → {self.output_shape})"


def _checked_norm(norm: Numeric) -> Array:
    bound = as_float(norm, "norm")
    if bound.ndim or (is_concrete(bound) and not 0 <= float(bound) < np.inf):
        raise ValueError(f"norm must be one finite number that is not negative, not {norm}.")
    return follow_data(bound)


class _ComplexOutput(Exception):
    """The callable gave complex values for a real argument."""


def _on_parts(function: Callable[[PyTree], PyTree], pairs: PyTree) -> PyTree:
    try:
        return to_pairs(function(from_pairs(pairs)))
    except ValueError as error:
        raise ValueError(
            "The callable given to FromFunction gives complex values, so it must take a complex "
            f"x, but: {error} To keep x real, return the real and imaginary parts as a pair."
        ) from error


def _unpaired(layout: Layout) -> Layout:
    return Layout(layout.structure, tuple(shape[1:] for shape in layout.shapes))


def _as_leaves(constant: Any) -> Array | tuple[Array, Array]:
    """A complex constant is kept as its two parts, so that solvers see only real leaves."""
    if is_complex(constant):
        return follow_data(jnp.real(constant)), follow_data(jnp.imag(constant))
    return follow_data(constant)


def _trace(function: Callable[[PyTree], PyTree], source: Layout) -> tuple[Any, Layout, Any]:
    """The jaxpr on packed arrays, the output's layout, and the finest dtype that it accepts."""
    targets = []

    def packed(x: Array) -> Array:
        output = function(source.unpack(x))
        leaves = jax.tree.leaves(output)
        if is_complex(leaves):
            raise _ComplexOutput
        if not leaves or not all(jnp.issubdtype(jnp.result_type(y), jnp.floating) for y in leaves):
            raise TypeError("The callable given to FromFunction must return floating arrays.")
        targets.append(Layout.of(output))
        return targets[-1].pack(output).astype(x.dtype)

    dtype = jnp.result_type(float)
    try:
        traced = jax.make_jaxpr(packed)(jax.ShapeDtypeStruct(source.packed_shape, dtype))
    except TypeError:
        # `jax.lax` functions refuse a float64 x beside float32 constants.
        dtype = np.dtype(np.float32)
        traced = jax.make_jaxpr(packed)(jax.ShapeDtypeStruct(source.packed_shape, dtype))
    return traced, targets[-1], dtype


def _evaluate(traced: Any, constants: list[Any], x: Array) -> Array:
    return jax.core.eval_jaxpr(opened(traced), constants, x)[0]


def _linearise(function: LinearMap, zeros: Array) -> tuple[Array, LinearMap]:
    """`jax.linearize`, also for a `jax.custom_vjp`, which has only its backward pass to go by."""
    offset, linear = jax.linearize(function, zeros)
    if "custom_lin" not in str(jax.make_jaxpr(linear)(zeros)):
        return offset, linear
    backward = jax.vjp(function, zeros)[1]

    def transposed(x: Array) -> Array:
        return jax.linear_transpose(backward, offset)((x,))[0]

    try:
        jax.eval_shape(transposed, zeros)
    except (NotImplementedError, TypeError, ValueError, AssertionError) as error:
        raise ValueError(
            "The callable given to FromFunction has a jax.custom_vjp whose backward pass JAX "
            "cannot transpose. Pass the function without that rule, written with jax.numpy."
        ) from error
    return offset, transposed


def _check_linear(traced: Any, dtype: Any) -> None:
    """Compare the function with its derivative at zero, on inputs of both signs and many sizes."""
    random = np.random.default_rng(0)
    direction = random.standard_normal(traced.in_avals[0].shape)
    with jax.core.eval_context():
        constants = [c if is_concrete(c) else _stand_in(c, random) for c in traced.consts]
        function = functools.partial(_evaluate, traced, constants)
        offset, linear = _linearise(function, jnp.zeros(direction.shape, dtype))
        if np.any(np.abs(np.asarray(offset)) > 0):
            raise ValueError(
                "The callable given to FromFunction is not linear: it does not map zero to zero. "
                "Move a constant term into b, or into a function with f.shift(c). If it "
                "closes over an array of zeros under jit, create that array inside it."
            )
        for size in (1, -1, 1e-8, -1e-8, 1e8, -1e8):
            x = jnp.asarray(np.asarray(size * direction, dtype))
            if not _agree(np.asarray(function(x)), np.asarray(linear(x))):
                raise ValueError(
                    "The callable given to FromFunction is not linear. Put what is not linear "
                    "into a function, such as Smooth(callable)."
                )


def _stand_in(tracer: Any, random: np.random.Generator) -> Array:
    """A value for a traced constant. A linear function is linear whatever its constants are."""
    if jax.dtypes.issubdtype(tracer.dtype, jax.dtypes.prng_key):
        return jnp.broadcast_to(jax.random.key(0, impl=jax.random.key_impl(tracer)), tracer.shape)
    return jnp.asarray(np.asarray(random.uniform(1, 2, tracer.shape), tracer.dtype))


def _agree(a: np.ndarray, b: np.ndarray) -> bool:
    # A NaN among the constants shows in both. That is for `solve` to report.
    finite = np.isfinite(a)
    if np.any(finite != np.isfinite(b)):
        return False
    a, b = a[finite], b[finite]
    return bool(np.all(np.abs(a - b) <= 1e-5 * np.max(np.abs(a), initial=0)))
