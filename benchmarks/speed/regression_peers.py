"""The peers on regression. Each is handed its formulation ready made, outside the timing."""

import subprocess
import tempfile
from functools import partial
from pathlib import Path
from subprocess import PIPE

import numpy as np
import scipy.sparse as sp

from benchmarks import solvers
from benchmarks.programs import FORMULATIONS, Answer
from benchmarks.speed.contender import Contender, Outcome, compiled, decades, half_decades


def _general(solver, task, form, tol):
    """`form` names a formulation, and after a comma the solver's own variant."""
    formulation, *variant = form.split(", ")
    program, coefficients = FORMULATIONS[formulation](*task.data, task.l1, task.l2)
    call = solver(program, tol, *variant)
    return lambda: coefficients(call())


def _scs(program, tol, variant="direct"):
    return solvers.scs(program, tol, indirect=variant == "indirect")


def _piqp_path(task, _, tol):
    """An interior-point method has no warm start."""
    program, coefficients = FORMULATIONS["dual"](*task.data, 1, 0)
    ones = np.ones(task.columns)
    calls = [
        solvers.piqp(program._replace(lower=-l1 * ones, upper=l1 * ones), tol, "dense")
        for l1 in task.penalties
    ]
    return lambda: [coefficients(call()) for call in calls]


def _highs_path(task, form, tol):
    programs = []
    for l1 in task.penalties:
        program, coefficients = FORMULATIONS[form](*task.data, l1, 0)
        programs.append(program._replace(A=programs[0].A) if programs else program)
    call = solvers.highs_in_turn(programs, tol)
    return lambda: [coefficients(answer) for answer in call()]


def _mpax(task, form, tol):
    """It takes Ax = b and Gx ≥ h, so a row with two bounds appears twice."""
    import mpax
    from jax.experimental.sparse import BCOO

    formulation, algorithm = form.split(", ")
    program, coefficients = FORMULATIONS[formulation](*task.data, task.l1, 0)
    _, q, rows, lower, upper, x_lower, x_upper = program
    is_sparse, rows, equal = sp.issparse(task.data[0]), rows.tocsr(), lower == upper
    A, G = (
        BCOO.from_scipy_sparse(matrix) if is_sparse else matrix.toarray()
        for matrix in (rows[equal], sp.vstack([rows[~equal], -rows[~equal]]))
    )
    h = np.r_[lower[~equal], -upper[~equal]]
    lp = mpax.create_lp(q, A, lower[equal], G, h, x_lower, x_upper, use_sparse_matrix=is_sparse)
    run = compiled(getattr(mpax, algorithm)(eps_abs=tol, eps_rel=tol).optimize, lp)

    def call():
        result = run()
        at_lower, at_upper = np.split(result.dual_solution[equal.sum() :], 2)
        return coefficients(Answer(result.primal_solution, at_upper - at_lower, ""))

    return call


def _sklearn_quantile(task, form, _):
    from sklearn.linear_model import QuantileRegressor

    # It takes the mean of the pinball loss, which at the median is half the absolute error.
    model = QuantileRegressor(alpha=task.l1 / (2 * task.rows), fit_intercept=False, solver=form)
    return lambda: model.fit(*task.data).coef_


def _statsmodels(task, _, tol):
    from statsmodels.regression.quantile_regression import QuantReg

    M, b = task.data
    return lambda: QuantReg(b, M).fit(q=0.5, p_tol=tol, max_iter=10**5).params


_QUANTREG = """
suppressMessages(library(quantreg))
arguments <- commandArgs(TRUE)
columns <- as.integer(arguments[2])
data <- matrix(readBin(arguments[1], "double", file.size(arguments[1]) / 8), ncol = columns + 1)
M <- data[, 1:columns]
b <- data[, columns + 1]
fit <- list(fn = rq.fit.fnb, pfn = rq.fit.pfn)[[arguments[3]]]
requests <- file("stdin", "r")
set.seed(0)
while (length(readLines(requests, 1))) {
  began <- Sys.time()
  x <- suppressWarnings(fit(M, b, tau = 0.5, eps = as.numeric(arguments[4])))$coefficients
  seconds <- as.numeric(Sys.time() - began, units = "secs")
  status <- if (file.exists("/proc/self/status")) readLines("/proc/self/status") else "VmHWM 0"
  peak <- 1024 * as.numeric(gsub("[^0-9]", "", grep("VmHWM", status, value = TRUE)))
  cat(sprintf("%.17g", c(seconds, peak, x)), "\\n")
  flush(stdout())
}
"""


def _quantreg(task, form, tol):
    """R fits once for each line that it is sent, times that itself, and ends with its input."""

    def call():
        print(file=process.stdin, flush=True)
        seconds, peak, *x = map(float, process.stdout.readline().split())
        return Outcome(np.array(x), seconds=seconds, memory=int(peak) or None)

    with tempfile.TemporaryDirectory() as folder:
        script, table = Path(folder, "fit.R"), Path(folder, "data")
        script.write_text(_QUANTREG)
        np.column_stack(task.data).T.tofile(table)
        command = ["Rscript", script, table, str(task.columns), form, str(tol)]
        process = subprocess.Popen(command, stdin=PIPE, stdout=PIPE, text=True)
        call()  # after which the files have been read
    return call


def _skglm(task, _, tol):
    from skglm import Lasso

    M, b, l1 = task.data
    M = np.asfortranarray(M)
    model = Lasso(l1 / len(b), fit_intercept=False, tol=tol * l1 / len(b), max_iter=1000)
    model.fit(np.asfortranarray(M[:, :50]), b)  # Numba compiles here
    return lambda: model.fit(M, b).coef_


def _sklearn_lasso(task, _, tol):
    from sklearn.linear_model import Lasso

    M, b, l1 = task.data
    M = np.asfortranarray(M)
    model = Lasso(l1 / len(b), fit_intercept=False, tol=tol, max_iter=10**5, copy_X=False)
    return lambda: model.fit(M, b).coef_


def _jaxopt_lasso(task, _, tol):
    """FISTA with its line search, given the gradient in the form that XLA runs fastest."""
    import jax.numpy as jnp
    import jaxopt

    def loss_and_gradient(x, M, b):
        residual = M @ x - b
        return residual @ residual / 2, residual @ M

    solver = jaxopt.ProximalGradient(
        loss_and_gradient, jaxopt.prox.prox_lasso, value_and_grad=True, tol=tol, maxiter=10**5
    )
    start = jnp.zeros(task.columns)
    return compiled(lambda M, b, l1: solver.run(start, l1, M, b).params, *task.data)


def _on_programs(name, package, solver, forms, ladder):
    return Contender(name, package, partial(_general, solver), forms, ladder)


PIQP = _on_programs("PIQP", "piqp", solvers.piqp, ("dual, dense",), decades(2, 9))
PIQP_ELASTIC = PIQP._replace(forms=("dual, multistage",))  # several times as fast as "sparse"
HIGHS = _on_programs(
    "HiGHS",
    "highspy",
    solvers.highs,
    ("dual, simplex", "primal, simplex", "primal, ipm", "dual, ipm"),
    (1e-5, 1e-7, 1e-9),
)
SCS = _on_programs("SCS", "scs", _scs, ("dual", "epigraph"), decades(2, 9))
SCS_SPARSE = SCS._replace(forms=("dual, indirect", "epigraph, indirect"), ladder=decades(2, 7))
OSQP = _on_programs("OSQP", "osqp", solvers.osqp, ("dual", "epigraph"), decades(2, 9))
PDLP = _on_programs("PDLP", "ortools", solvers.pdlp, ("dual", "primal"), half_decades(3, 7))
MPAX = Contender("MPAX", "mpax", _mpax, ("dual, r2HPDHG",), decades(4, 9), uses_jax=True)
MPAX_SPARSE = MPAX._replace(forms=("dual, r2HPDHG", "primal, r2HPDHG"), ladder=PDLP.ladder)
SKLEARN_QUANTILE = Contender("scikit-learn", "scikit-learn", _sklearn_quantile, ("highs",))

PIQP_PATH = Contender("PIQP", "piqp", _piqp_path, ("dual, dense",), decades(3, 9))
HIGHS_PATH = Contender("HiGHS", "highspy", _highs_path, ("dual", "primal"), HIGHS.ladder)

QUANTREG_FN = Contender("quantreg fn", "quantreg", _quantreg, ("fn",), decades(1, 8))
QUANTREG_PFN = QUANTREG_FN._replace(name="quantreg pfn", forms=("pfn",))
STATSMODELS = Contender("statsmodels", "statsmodels", _statsmodels, ladder=decades(1, 9))

SKGLM = Contender("skglm", "skglm", _skglm, ladder=half_decades(1, 8))
SKLEARN_LASSO = Contender("scikit-learn", "scikit-learn", _sklearn_lasso, ladder=half_decades(2, 9))
JAXOPT_LASSO = Contender("jaxopt", "jaxopt", _jaxopt_lasso, ("FISTA",), half_decades(1, 8), True)
