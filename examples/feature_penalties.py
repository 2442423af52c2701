"""Learn one lasso penalty per feature, by the gradient of the validation error through `solve`.

The data are synthetic. The baseline is the single penalty with the least validation error.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxpd
from jaxpd import functions as fn


def make_data(rows, columns):
    """Training, validation and test sets from a linear model with five true features."""
    rng = np.random.default_rng(0)
    truth = np.zeros(columns)
    truth[:5] = [2, -2, 1.5, -1, 1]
    matrices = [rng.standard_normal((n, columns)) for n in (rows, 2 * rows, 2000)]
    return [(matrix, matrix @ truth + rng.standard_normal(len(matrix))) for matrix in matrices]


def error(coefficients, data):
    features, target = data
    return jnp.mean((features @ coefficients - target) ** 2)


def validation_error(log_penalties, train, validation):
    features, target = train
    loss = fn.SquaredError(target, weight=1 / len(target))
    fit = jaxpd.solve(jaxpd.composite(fn.L1(jnp.exp(log_penalties)), loss, features))
    return error(fit.x, validation), fit.x


hypergradient = jax.jit(jax.value_and_grad(validation_error, has_aux=True))


def main(small: bool = False):
    """Return the test errors with the best single penalty and with the learned ones."""
    rows, columns, updates = (40, 30, 30) if small else (100, 200, 60)
    train, validation, test = make_data(rows, columns)

    def report(label, log_penalties):
        (validated, coefficients), _ = hypergradient(log_penalties, train, validation)
        tested, used = error(coefficients, test), np.count_nonzero(coefficients)
        print(f"{label}: validation {validated:.3f}, test {tested:.3f}, {used} features")
        return tested

    grid = [np.full(columns, value) for value in np.linspace(-5, 0, 20)]
    single = min(grid, key=lambda logs: hypergradient(logs, train, validation)[0][0])

    optimizer = optax.sgd(2.0)
    learned, state = single, optimizer.init(single)
    for _ in range(updates):
        _, gradient = hypergradient(learned, train, validation)
        update, state = optimizer.update(gradient, state)
        learned = optax.apply_updates(learned, update)
    return report("one penalty", single), report("one per feature", learned)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
