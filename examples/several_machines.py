"""One large fit and one sweep on several machines.

Start this once on each machine, with the address of the first and the machine's own number:

    python examples/several_machines.py --coordinator 127.0.0.1:7700 --processes 2 --number 0 &
    python examples/several_machines.py --coordinator 127.0.0.1:7700 --processes 2 --number 1

Without arguments it runs as one process.
"""

import argparse

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import jaxpd
from jaxpd import functions as fn

ROWS, COLUMNS = 1200, 20


def load(rows):
    """Some rows of a table whose last column is the target. Stands for reading them from disk."""
    table = np.array([np.random.default_rng(row).normal(size=COLUMNS + 1) for row in rows])
    table[:, -1] += table[:, :3] @ [3.0, -2.0, 1.0]
    return table


def robust_lasso(penalty, features, target):
    return jaxpd.composite(fn.L1(penalty), fn.Huber(target, 1.0), features)


def fit_all_rows():
    """Each process loads only the rows that its own devices hold."""
    mesh = jax.make_mesh((jax.device_count(),), ("rows",))
    table = jax.make_array_from_callback(
        (ROWS, COLUMNS + 1),
        NamedSharding(mesh, PartitionSpec("rows")),
        lambda index: load(range(ROWS)[index[0]]),
    )
    return jaxpd.solve(robust_lasso(80.0, table[:, :-1], table[:, -1]))


def try_penalties():
    """Every process passes the same values, solves its share, and gets all the solutions."""
    table = load(range(60))
    return jaxpd.sweep(
        lambda penalty: robust_lasso(penalty, table[:, :-1], table[:, -1]),
        [1.0, 2, 4, 8, 16],
        tol=1e-9,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--coordinator", help="host:port, on the machine with number 0")
    parser.add_argument("--processes", type=int)
    parser.add_argument("--number", type=int)
    parser.add_argument("--save", help="an .npz file for this process's copy of the coefficients")
    arguments = parser.parse_args()

    jax.config.update("jax_enable_x64", True)
    if address := arguments.coordinator:
        jax.distributed.initialize(
            address,
            arguments.processes,
            arguments.number,
            cluster_detection_method="deactivate",
            coordinator_bind_address=address,  # the default is every interface
        )
    fit, fits = fit_all_rows(), try_penalties()
    print(f"process {jax.process_index()} of {jax.process_count()}")
    print(f"all rows: converged {fit.converged}, features {np.flatnonzero(np.asarray(fit.x))}")
    print(f"sweep: converged {fits.converged}, sizes {np.count_nonzero(np.asarray(fits.x), 1)}")
    if arguments.save:
        np.savez(arguments.save, fit=fit.x, fits=fits.x)


if __name__ == "__main__":
    main()
