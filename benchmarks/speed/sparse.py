"""Sparse problems beside PIQP, and batches of small QPs with gradients beside Moreau and qpax."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from benchmarks import solvers, structured
from benchmarks.programs import SOLVED
from benchmarks.speed import layer_peers, ours, tasks
from benchmarks.speed.contender import Contender, Outcome, compiled, decades
from benchmarks.speed.targets import Row, Target, speed_up

KINDS = {
    "trend": ("ℓ₁ trend filter of {:,} points", structured.trend_filter, (2_000, 100_000)),
    "control": ("Control over a horizon of {:,}", structured.control, (100, 1_000)),
    "portfolio": ("Long-only portfolio of {:,} assets", structured.portfolio, (1_000, 10_000)),
    "transport": ("Optimal transport between {:,} points", structured.transport, (100, 300)),
    "effects": (
        "Median regression of {:,} rows, fixed effects",
        structured.fixed_effects,
        (20_000, 100_000),
    ),
}


@dataclass(frozen=True)
class Structured(tasks.Task):
    """One of `KINDS`. An answer is the objective of a point that its solver calls optimal."""

    kind: str
    size: int

    @cached_property
    def data(self):
        return KINDS[self.kind][1](self.size)

    def objective(self, answer):
        return answer

    def reference(self):
        outcome = _piqp(self, "", 1e-10)()
        if not outcome.converged:
            raise RuntimeError(f"PIQP gave no tight reference for {self}.")
        return outcome.answer


def _piqp(task, _, tol):
    solve, (_, program, sign) = solvers.piqp(task.data.program, tol), task.data

    def call():
        answer = solve()
        return Outcome(sign * program.objective(answer.x), converged=answer.claim == SOLVED)

    return call


def _solve(task, form, _):
    """The operator is built and its pattern analysed in the first call, which is not timed."""
    import jaxpd

    problem = task.data.problem()
    run = compiled(jaxpd.solve, problem) if form == "jit" else lambda: jaxpd.solve(problem)

    def call():
        solution = run()
        return Outcome(
            float(solution.objective), f"{solution.steps} steps", bool(solution.converged)
        )

    return call


@dataclass(frozen=True)
class Trajectory(tasks.Task):
    """An answer is the objective that CVXPY reports. Its compiling of the model is not timed."""

    steps: int
    data = ()

    def objective(self, answer):
        return answer

    def reference(self):
        return _through_cvxpy(self, "Clarabel", 1e-10)().answer


def _through_cvxpy(task, solver, tol):
    model = structured.trajectory(task.steps)
    options = {"solver": "CLARABEL", "tol_gap_abs": tol, "tol_gap_rel": tol, "tol_feas": tol}
    if solver == "jaxpd":
        from jaxpd.cvxpy import JaxPD

        options = {"solver": JaxPD()}
    model.get_problem_data(options["solver"])

    def call():
        value = model.solve(warm_start=False, **options)
        return Outcome(value, f"{model.solver_stats.num_iters} steps", model.status == "optimal")

    return call


@dataclass(frozen=True)
class ControlBatch(tasks.Task):
    """One system from many initial states. An answer is x, and the gradient of Σx in that state."""

    count: int
    states: int = 6

    @cached_property
    def data(self):
        starts = np.random.default_rng(1).normal(size=(self.count, self.states))
        return structured.control_program(15, self.states, 2), starts

    def reference(self):
        program, starts = self.data
        P, A, rest = program.P.toarray(), program.A.toarray(), program.lower[self.states :]

        def solved(start):
            b = np.r_[start, rest]
            x = solvers.piqp(program._replace(lower=b, upper=b), 1e-11)().x
            rows = np.vstack([A, np.eye(len(x))[np.abs(x) > program.x_upper - 1e-7]])
            system = np.block([[P, rows.T], [rows, np.zeros((len(rows),) * 2)]])
            adjoint = np.linalg.solve(system, np.r_[np.ones(len(x)), np.zeros(len(rows))])
            return np.r_[x, adjoint[len(x) :][: self.states]]

        return np.array([solved(start) for start in starts])

    def error(self, answer, reference):
        """The worst relative objective error; infinite if the gradients are wrong."""
        program, (best, gradients) = self.data[0], np.hsplit(reference, [-self.states])
        distance = np.linalg.norm(answer[1] - gradients, axis=1)
        if np.mean(distance <= 1e-2 * np.linalg.norm(gradients, axis=1)) < 0.95:
            return np.inf
        pairs = zip(np.asarray(answer[0]), best, strict=True)
        return max(abs(program.objective(x) / program.objective(y) - 1) for x, y in pairs)


def _with_gradient(solve, starts):
    import jax

    def total(start):
        x = solve(start)
        return x.sum(), x

    return compiled(lambda starts: jax.vmap(jax.grad(total, has_aux=True))(starts)[::-1], starts)


def _control(task, *_):
    import jax.numpy as jnp

    import jaxpd

    (program, starts), (A, *bounds) = task.data, task.data[0].rows()

    def solve(start):
        lower, upper = (jnp.concatenate([start, bound[task.states :]]) for bound in bounds)
        return jaxpd.solve(jaxpd.qp(program.P, program.q, A, lower, upper)).x

    return _with_gradient(solve, starts)


def _moreau_solver(P, A, equalities, tol):
    import moreau.jax

    cones = moreau.Cones(num_zero_cones=equalities, num_nonneg_cones=A.shape[0] - equalities)
    tolerances = moreau.IPMSettings(tol_feas=tol, tol_gap_abs=tol, tol_gap_rel=tol)
    patterns = P.indptr, P.indices, A.indptr, A.indices
    settings = moreau.Settings(device="cpu", ipm_settings=tolerances)
    return moreau.jax.Solver(*A.shape[::-1], *patterns, cones, settings)


def _moreau_control(task, _, tol):
    import jax.numpy as jnp

    program, starts = task.data
    bounded = np.isfinite(program.x_upper)
    inputs = sp.eye(len(bounded), format="csr")[bounded]
    P, A = program.P.tocsr(), sp.vstack([program.A, inputs, -inputs], format="csr")
    rest = np.r_[program.upper[task.states :], np.tile(program.x_upper[bounded], 2)]
    solver = _moreau_solver(P, A, len(program.upper), tol)
    run = _with_gradient(
        lambda start: solver.solve(P.data, A.data, program.q, jnp.concatenate([start, rest])).x,
        starts,
    )
    run.solver = solver  # the compiled program holds it only weakly
    return run


def _moreau_dense(task, _, tol):
    import jax

    full = (sp.csr_matrix(np.ones(matrices.shape[1:])) for matrices in task.data[::2])
    solver = _moreau_solver(*full, 0, tol)

    def total(P, q, G, h):
        x = solver.solve(P.ravel(), G.ravel(), q, h).x
        return x.sum(), x

    def answer(*batch):
        gradients, x = jax.vmap(jax.grad(total, (1, 3), has_aux=True))(*batch)
        return x, *gradients

    run = compiled(answer, *task.data)
    run.solver = solver
    return run


SOLVE = Contender("jaxpd", "jaxpd", _solve, uses_jax=True)
JITTED = Contender("jaxpd under jit", "jaxpd", _solve, ("jit",), uses_jax=True)
PIQP = Contender("PIQP", "piqp", _piqp, ladder=decades(6, 9))
JAXPD = Contender("jaxpd", "jaxpd", _through_cvxpy, ("jaxpd",), uses_jax=True)
CLARABEL = Contender("Clarabel", "clarabel", _through_cvxpy, ("Clarabel",), decades(6, 9))
CONTROL = Contender("jaxpd", "jaxpd", _control, uses_jax=True)
MOREAU_CONTROL = Contender(
    "Moreau", "moreau", _moreau_control, ladder=decades(6, 10), uses_jax=True
)
MOREAU_DENSE = MOREAU_CONTROL._replace(prepare=_moreau_dense)


def rows(quick=False):
    cut, found = 10 if quick else 1, {}
    for kind, (title, _, sizes) in KINDS.items():
        for suffix, size in zip(("", "-large"), sizes, strict=True):
            owns = (SOLVE,) if suffix else (SOLVE, JITTED)
            found[kind + suffix] = Row(
                title.format(size // cut),
                [(Structured(kind, size // cut), contender) for contender in (*owns, PIQP)],
                [
                    Target(f"time of {own.name} over PIQP's", (own.name,), "PIQP", 4, True)
                    for own in owns
                ],
            )
    trajectory = Trajectory(1000 // cut)
    found["trajectory"] = Row(
        f"Trajectory of {trajectory.steps:,} steps with norm bounds, through CVXPY",
        [(trajectory, JAXPD), (trajectory, CLARABEL)],
        [Target("time over Clarabel's", ("jaxpd",), "Clarabel", 3, True)],
    )
    dense, control = tasks.QpBatch(1024 // cut), ControlBatch(256 // cut)
    peers = [MOREAU_DENSE, layer_peers.QPAX]
    found["qp"] = Row(
        f"{dense.count:,} dense QPs of 40 × 20, with gradients",
        [(dense, contender) for contender in (ours.QP_BATCH, *peers)],
        [speed_up(peers, 2)],
    )
    found["control-batch"] = Row(
        f"{control.count:,} control problems with gradients",
        [(control, CONTROL), (control, MOREAU_CONTROL)],
        [speed_up([MOREAU_CONTROL], 1.5)],
    )
    return found
