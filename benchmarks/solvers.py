"""The general solvers behind one interface.

Each takes a `Program` and a tolerance, puts the data in the solver's own layout, and returns the
call that sets the solver up and solves. Only that call is timed. A library is imported when it
is used, since any of them may be missing and OR-Tools cannot share a process with highspy.
"""

import importlib.metadata
import os

import numpy as np
import scipy.sparse as sp

from benchmarks.programs import SOLVED, UNFINISHED, UNSOLVABLE, Answer

MANY = 10**8
"""An iteration limit that is never reached, so that only a time limit stops a solver."""


def version(package):
    """The installed version of a distribution, or `None`."""
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return None


def piqp(program, tol, layout="sparse"):
    """`layout` is "dense", "sparse" or "multistage", which suits an arrow-shaped matrix."""
    import piqp

    P, q, A, lower, upper, x_lower, x_upper = program
    equal = lower == upper
    other = ~equal & (np.isfinite(lower) | np.isfinite(upper))
    P, E, G = (
        matrix.toarray(order="F") if layout == "dense" else matrix.tocsc()
        for matrix in (program.hessian, A.tocsr()[equal], A.tocsr()[other])
    )

    def call():
        solver = piqp.DenseSolver() if layout == "dense" else piqp.SparseSolver()
        if layout == "multistage":
            solver.settings.kkt_solver = piqp.KKTSolver.sparse_multistage
        solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = tol
        solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = tol / 10
        solver.setup(P, q, E, lower[equal], G, lower[other], upper[other], x_lower, x_upper)
        status, result = solver.solve().name, solver.result
        multiplier = np.zeros(len(lower))
        multiplier[equal], multiplier[other] = result.y, result.z_u - result.z_l
        claim = _claim(status == "PIQP_SOLVED", "INFEASIBLE" in status)
        return Answer(np.array(result.x), multiplier, claim)

    return call


def osqp(program, tol, time_limit=1e6):
    import osqp

    A, lower, upper = program.rows()
    P, A = sp.triu(program.hessian, format="csc"), A.tocsc()
    settings = {"eps_abs": tol, "eps_rel": tol, "max_iter": MANY, "time_limit": time_limit}

    def call():
        solver = osqp.OSQP()
        solver.setup(P, program.q, A, lower, upper, verbose=False, polishing=True, **settings)
        result = solver.solve(raise_error=False)
        status = result.info.status
        claim = _claim(status == "solved", status.endswith("infeasible"))
        return Answer(result.x, result.y[: len(program.lower)], claim)

    return call


def scs(program, tol, time_limit=0.0, indirect=False):
    """Inequalities go in the box cone, so that a row with two bounds is stored once."""
    import scs

    A, lower, upper = program.rows()
    equal = lower == upper
    count, boxed = int(equal.sum()), int((~equal).sum())
    blocks, b, cone = [A[equal]], lower[equal], {"z": count}
    if boxed:
        blocks += [sp.csr_matrix((1, A.shape[1])), -A[~equal]]
        b = np.r_[b, 1, np.zeros(boxed)]
        cone |= {"bl": lower[~equal], "bu": upper[~equal]}
    P = sp.triu(program.hessian, format="csc")
    data = {"P": P, "A": sp.vstack(blocks, format="csc"), "b": b, "c": program.q}
    settings = {"eps_abs": tol, "eps_rel": tol, "max_iters": MANY, "time_limit_secs": time_limit}
    if indirect:
        settings["linear_solver"] = scs.LinearSolver.CPU_INDIRECT

    def call():
        result = scs.SCS(data, cone, verbose=False, **settings).solve()
        multiplier = np.zeros(len(lower))
        multiplier[equal], multiplier[~equal] = result["y"][:count], -result["y"][count + 1 :]
        status = result["info"]["status"]
        claim = _claim(status == "solved", status in ("infeasible", "unbounded"))
        return Answer(result["x"], multiplier[: len(program.lower)], claim)

    return call


def clarabel(program, tol):
    import clarabel

    A, lower, upper = program.rows()
    equal = lower == upper
    above, below = ~equal & np.isfinite(upper), ~equal & np.isfinite(lower)
    identity = sp.eye(len(lower), format="csr")
    pick = sp.vstack([identity[equal], identity[above], -identity[below]])
    P, A = sp.triu(program.hessian, format="csc"), (pick @ A).tocsc()
    b = np.r_[upper[equal], upper[above], -lower[below]]
    count = int(equal.sum())
    cones = [clarabel.ZeroConeT(count), clarabel.NonnegativeConeT(len(b) - count)]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = tol

    def call():
        result = clarabel.DefaultSolver(P, program.q, A, b, cones, settings).solve()
        multiplier, status = pick.T @ np.array(result.z), str(result.status)
        claim = _claim(status == "Solved", status in ("PrimalInfeasible", "DualInfeasible"))
        return Answer(np.array(result.x), multiplier[: len(program.lower)], claim)

    return call


def highs(program, tol, algorithm="simplex"):
    call = highs_in_turn([program], tol, algorithm)
    return lambda: call()[0]


def highs_in_turn(programs, tol, algorithm="simplex"):
    """LPs that differ only in q and in their rows' bounds, each from the last one's basis."""
    import highspy

    _, q, A, lower, upper, x_lower, x_upper = programs[0]
    lp = highspy.HighsLp()
    lp.num_row_, lp.num_col_ = A.shape
    lp.col_cost_, lp.col_lower_, lp.col_upper_ = q, x_lower, x_upper
    lp.row_lower_, lp.row_upper_ = lower, upper
    lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = A.indptr, A.indices, A.data
    rows, columns = (np.arange(size, dtype=np.int32) for size in A.shape)

    def call():
        solver, answers = highspy.Highs(), []
        solver.setOptionValue("output_flag", False)
        solver.setOptionValue("solver", algorithm)
        solver.setOptionValue("presolve", "off")  # nothing to remove from a dense matrix
        for name in ("primal_feasibility", "dual_feasibility", "ipm_optimality"):
            solver.setOptionValue(f"{name}_tolerance", tol)
        solver.passModel(lp)
        for program in programs:
            solver.changeColsCost(len(columns), columns, program.q)
            solver.changeRowsBounds(len(rows), rows, program.lower, program.upper)
            solver.run()
            result, status = solver.getSolution(), solver.getModelStatus().name
            claim = _claim(status == "kOptimal", "Infeasible" in status or "Unbounded" in status)
            answers.append(Answer(np.array(result.col_value), -np.array(result.row_dual), claim))
        return answers

    return call


def pdlp(program, tol):
    """LPs only."""
    from ortools.pdlp import solve_log_pb2, solvers_pb2
    from ortools.pdlp.python import pdlp

    lp = pdlp.QuadraticProgram()
    lp.objective_vector, lp.constraint_matrix = program.q, program.A
    lp.constraint_lower_bounds, lp.constraint_upper_bounds = program.lower, program.upper
    lp.variable_lower_bounds, lp.variable_upper_bounds = program.x_lower, program.x_upper
    settings = solvers_pb2.PrimalDualHybridGradientParams(num_threads=os.cpu_count())
    criteria = settings.termination_criteria.simple_optimality_criteria
    criteria.eps_optimal_absolute = criteria.eps_optimal_relative = tol

    def call():
        result = pdlp.primal_dual_hybrid_gradient(lp, settings)
        status = solve_log_pb2.TerminationReason.Name(result.solve_log.termination_reason)
        claim = _claim(status.endswith("_OPTIMAL"), "INFEASIBLE" in status)
        return Answer(result.primal_solution, -result.dual_solution, claim)

    return call


def _claim(solved, unsolvable):
    return SOLVED if solved else UNSOLVABLE if unsolvable else UNFINISHED
