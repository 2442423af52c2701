"""A sweep over four devices. Run by test_four_devices.py."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec

import jaxpd
from jaxpd import functions as fn
from tests.devices.meshes import MESHES, place
from tests.devices.programs import collectives

random = np.random.default_rng(0)
MATRIX, TARGET = random.normal(size=(8, 3)), random.normal(size=8)
# One prox a block compiles in a fraction of the time of the tuned path.
QUICK = {"method": jaxpd.Linearized(jaxpd.Schedule(1.0, 0.2, 0.0, 1.0, 1.0)), "tol": 1e-10}


def ridge(penalty, target=TARGET):
    return jaxpd.composite(fn.SquaredL2(penalty), fn.SquaredError(target), MATRIX)


def exact(penalties, target=TARGET):
    systems = MATRIX.T @ MATRIX + penalties[:, None, None] * np.eye(3)
    return jnp.linalg.solve(systems, MATRIX.T @ target)


def penalties(count):
    return np.linspace(1.0, 5.0, count)


def test_the_check_sees_communication_inside_a_loop():
    def chatter(x):
        return jax.lax.while_loop(lambda x: x.sum() < 99, lambda x: 2 * x, x)

    program = jax.jit(chatter).lower(place(np.ones(8), "auto", "a")).compile()
    assert ("all-reduce", False) in collectives(program.as_text())


def test_an_uneven_sweep_matches_one_device_and_communicates_only_outside_its_loops():
    program = jax.jit(lambda v: jaxpd.sweep(ridge, v, tol=1e-9)).lower(penalties(7)).compile()
    messages = collectives(program.as_text())
    assert messages and all(outside for _, outside in messages)
    spread = program(penalties(7))
    committed = jax.device_put(penalties(7), jax.devices()[2])
    alone = jaxpd.sweep(ridge, committed, batch_size=2, tol=1e-9)  # as each of four devices has
    assert spread.x.devices() == set(jax.devices()) and spread.x.is_fully_replicated
    assert alone.x.devices() == {jax.devices()[2]}
    np.testing.assert_array_equal(spread.steps, alone.steps)
    np.testing.assert_allclose(spread.x, alone.x, rtol=1e-12)
    np.testing.assert_allclose(spread.x, exact(penalties(7)), rtol=1e-6)


def test_batches_that_do_not_divide_evenly_give_the_right_gradient():
    def loss(fit):
        return lambda values, target: jnp.sum(jnp.arange(11)[:, None] * fit(values, target) ** 2)

    def fit(values, target):
        return jaxpd.sweep(lambda p: ridge(p, target), values, batch_size=2, **QUICK).x

    committed = jax.device_put((penalties(11), TARGET), jax.devices()[1])
    found = jax.grad(loss(fit), (0, 1))(*committed)
    expected = jax.grad(loss(exact), (0, 1))(penalties(11), TARGET)
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-5)


def test_fewer_problems_than_devices_are_solved_and_counted_once(capfd):
    found = jaxpd.sweep(ridge, penalties(3), progress=True, **QUICK)
    np.testing.assert_allclose(found.x, exact(penalties(3)), rtol=1e-6)
    jax.effects_barrier()
    assert capfd.readouterr().err.count("solved 3 of 3") == 1


def test_a_sweep_takes_sharded_data_on_the_mesh_in_force():
    mesh = "mixed"
    with jax.set_mesh(MESHES[mesh]):
        target, values = place(TARGET, mesh, "a"), place(penalties(8), mesh, "a")
        found = jaxpd.sweep(lambda p: ridge(p, jnp.where(p > 0, target, 0)), values, **QUICK)
    assert found.x.sharding.mesh == MESHES[mesh]
    np.testing.assert_allclose(found.x, exact(penalties(8)), rtol=1e-6)


def test_under_shard_map_each_device_sweeps_its_own_values():
    split = PartitionSpec("a")
    fit = jax.shard_map(
        lambda values: jaxpd.sweep(ridge, values, **QUICK).x,
        mesh=MESHES["explicit"],
        in_specs=split,
        out_specs=split,
        check_vma=False,
    )
    found = jax.jit(fit)(place(penalties(8), "explicit", "a"))
    np.testing.assert_allclose(found, exact(penalties(8)), rtol=1e-6)
