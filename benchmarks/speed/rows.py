"""The rows of the benchmark: who runs on what, and the targets."""

from dataclasses import replace

from benchmarks.speed import imaging, layers, ours, sparse, sweeps, tasks
from benchmarks.speed import regression_peers as peers
from benchmarks.speed.targets import Row, Target, speed_up

GROWTH = (3, 10)
"""`NAME-sizes` goes to these multiples of a row's number of entries."""
GROWN = ("lad", "median", "lasso", "elastic", "qp", "tv")
"""The rows that can be grown."""


def rows(quick=False):
    """Every row by name. `quick` makes them tiny, to try the benchmark itself."""

    def cut(*sizes):
        return [size // 10 if quick else size for size in sizes]

    lad, large = tasks.Lad(*cut(300, 3000)), tasks.Lad(*cut(400, 5000))
    scattered = tasks.SparseLad(*cut(20_000, 50_000), nonzeros=10**4 if quick else 10**6)
    return {
        "lad": _lad(lad, with_first_call=True),
        "lad-large": _lad(large),
        "path": _race(
            f"Path of 32 LAD-lassos, {_shape(lad)}",
            tasks.LadPath(lad.rows, lad.columns, 32),
            [peers.PIQP_PATH, peers.HIGHS_PATH],
            fastest=4,
            own=ours.PATH,
        ),
        "elastic": _elastic(lad),
        "elastic-large": _elastic(large),
        "randhie": _median("Median regression on `randhie`", tasks.Randhie(*cut(20_190), 10)),
        "median": _median("Median regression", tasks.Median(*cut(100_000), 21)),
        **imaging.rows(quick),
        "sparse": _sparse(scattered),
        "lasso": _lasso(tasks.Lasso(*cut(1000, 10_000))),
        **sweeps.rows(quick),
        **layers.rows(quick),
        **sparse.rows(quick),
        "step": Row(
            f"`Linearized` steps, {_shape(lad)}",
            [(lad, ours.STEPS), (lad, ours.PRODUCTS)],
            [Target("time over that of the two products", ("steps",), "products", 1.3, True)],
        ),
        "vmap": Row(
            f"`run` with {ours.BATCH} penalties, {_shape(lad)}",
            [(lad, ours.BATCHED_RUNS), (lad, ours.LOOPED_RUNS)],
            [Target("speed-up of `vmap` over a loop", ("loop",), "vmap", 2)],
        ),
        "gradient": Row(
            f"Value and gradient of `solve`, {_shape(lad)}",
            [(lad, ours.VALUE_AND_GRADIENT), (lad, ours.VALUE)],
            [Target("time over that of the solve", ("value and gradient",), "solve", 2, True)],
        ),
        "sparse-step": _sparse_step(scattered),
    }


def _race(title, task, rivals, fastest=None, single=(), own=ours.SOLVE):
    """`fastest` is the target over all rivals; `single` has (peer, target) pairs."""
    targets = [speed_up(rivals, fastest), *(speed_up([peer], bound) for peer, bound in single)]
    return Row(title, [(task, contender) for contender in (own, *rivals)], targets)


def _lad(task, with_first_call=False):
    rivals = [peers.PIQP, peers.HIGHS, peers.MPAX, peers.SKLEARN_QUANTILE]
    row = _race(f"LAD-lasso, {_shape(task)}", task, rivals, 2, [(peers.HIGHS, 30)])
    if with_first_call:
        label = "speed-up of the first call, compilation included, over HiGHS"
        row.targets.append(Target(label, ("HiGHS",), "jaxpd", 1, quantity="first"))
    return row


def _elastic(task):
    rivals, title = [peers.PIQP_ELASTIC, peers.SCS, peers.OSQP], f"LAD-elastic net, {_shape(task)}"
    return _race(title, replace(task, l2=0.2), rivals, 1, [(peers.SCS, 20)])


def _median(title, task):
    rivals = [peers.QUANTREG_FN, peers.QUANTREG_PFN, peers.STATSMODELS]
    single = [(peers.QUANTREG_FN, 1.5), (peers.STATSMODELS, 10)]
    return _race(f"{title}, {_shape(task)}", task, rivals, 1.5, single)


def _sparse(task):
    title = f"Sparse LAD-lasso, {_shape(task)} with {task.nonzeros:,} nonzeros, to 1e-4"
    row = _race(title, task, [peers.PDLP, peers.MPAX_SPARSE, peers.SCS_SPARSE], 1.5)
    row.targets.append(Target("peak memory", ("jaxpd",), None, 1, True, "memory"))
    return row


def _lasso(task):
    rivals = [peers.SKGLM, peers.SKLEARN_LASSO, peers.JAXOPT_LASSO]
    return _race(f"Lasso, {_shape(task)}", task, rivals, 1)


def _sparse_step(task):
    denser = replace(task, nonzeros=10 * task.nonzeros)
    tenfold = ours.SPARSE_STEPS._replace(name="ten times the nonzeros")
    return Row(
        f"Sparse `Linearized` steps, {_shape(task)}, from {task.nonzeros:,} nonzeros to ten times",
        [(task, ours.SPARSE_STEPS), (denser, tenfold)],
        [
            Target("growth of the time", (tenfold.name,), "steps", 11, True),
            Target("growth of the memory", (tenfold.name,), "steps", 11, True, "memory"),
        ],
    )


def _shape(task):
    return f"{task.rows:,} × {task.columns:,}"
