"""Example 1: every method's errors on least absolute deviations, against steps and time."""

import time
import warnings
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxpd
from benchmarks import competitors as rivals
from benchmarks.data import lad_data
from jaxpd import functions as fn

L1 = 0.2
MODULI = {"I": 0.0, "II": 0.2}
EXACT, LINEARIZED, SOLVE = "Splitting (PDSA)", "Linearized", "solve"
PLAIN_CP = "CP"
OVERTIME = 4
"""The methods with cheap steps take this many times as many as the exact one."""


class Setting(NamedTuple):
    case: str
    rows: int
    columns: int
    correlated: bool

    @property
    def data(self):
        return f"{self.rows} × {self.columns}, {'correlated' if self.correlated else 'independent'}"


class Curve(NamedTuple):
    """One method's errors at some steps. Those of the objective are relative."""

    family: str
    variant: str
    is_average: bool
    steps: np.ndarray
    seconds: np.ndarray
    composite: np.ndarray
    feasibility: np.ndarray
    objective: np.ndarray

    @property
    def label(self):
        return f"{self.family}, {self.variant}" if self.variant else self.family

    def until(self, step):
        return Curve(*self[:3], *(values[self.steps <= step] for values in self[3:]))


class Result(NamedTuple):
    """A setting's curves, and the relative duality gap to which its optimum is known."""

    setting: Setting
    curves: list[Curve]
    accuracy: float


@dataclass
class Judge:
    """The objective and its dual bound in NumPy, so that no solver marks its own work."""

    matrix: np.ndarray
    target: np.ndarray
    mu: float

    def value(self, x, y):
        return np.abs(x - self.target).sum() + L1 * np.abs(y).sum() + self.mu / 2 * y @ y

    def lower_bound(self, multiplier):
        p = np.clip(multiplier, -1, 1)
        slopes = np.abs(p @ self.matrix)
        if self.mu:
            return -p @ self.target - (np.maximum(slopes - L1, 0) ** 2).sum() / (2 * self.mu)
        return -p @ self.target * min(1, L1 / slopes.max())

    def errors(self, x, y, optimum):
        x, y = np.asarray(x), np.asarray(y)
        image = self.matrix @ y
        composite, split = self.value(image, y), self.value(x, y)
        return composite / optimum - 1, np.linalg.norm(x - image), abs(split / optimum - 1)


def measure(setting, num_steps, announce):
    """Run every method. `announce` is called with each one's name as it starts."""
    matrix, target = lad_data(setting.rows, setting.columns, setting.correlated)
    judge, mu = Judge(matrix, target, MODULI[setting.case]), MODULI[setting.case]
    loss, penalty = fn.AbsoluteError(target), fn.ElasticNet(L1, mu) if mu else fn.L1(L1)
    composite = jaxpd.composite(penalty, loss, matrix)

    announce("the optimum")
    reference = _quiet_solve(composite, tol=1e-11)
    y, multiplier = np.asarray(reference.x), np.asarray(reference.multiplier)
    optimum = judge.value(matrix @ y, y)
    accuracy = abs(1 - judge.lower_bound(multiplier) / optimum)
    if not accuracy < 1e-7:
        raise RuntimeError(f"The optimum of {setting} is known only to {accuracy:.0e}.")

    problem = jaxpd.Problem(loss, penalty, jaxpd.operators.Identity(setting.rows), -matrix)
    norm = problem.B.norm_bound
    schedule = jaxpd.schedules.strongly_convex(mu, norm) if mu else jaxpd.schedules.convex()
    regression = rivals.Regression(*map(jnp.asarray, (matrix, target, L1, mu, norm)))
    ratio = float(np.linalg.norm(multiplier) / np.linalg.norm(y))
    entries = [
        *((*entry, regression) for entry in _competitors(setting.case, ratio)),
        (EXACT, "", jaxpd.Splitting(schedule), problem),
        (LINEARIZED, "", jaxpd.Linearized(schedule), problem),
    ]

    def curve(family, variant, is_average, records):
        rows = [(k, seconds, *judge.errors(s.x, s.y, optimum)) for k, seconds, s in records]
        return Curve(family, variant, is_average, *np.array(rows).T)

    curves, marks = [], np.unique(np.geomspace(1, num_steps, 50).round().astype(int))
    more_marks = np.geomspace(num_steps, OVERTIME * num_steps, 12).round().astype(int)[1:]
    for family, variant, method, its_problem in entries:
        announce(f"{family} {variant}")
        steps = marks if family == EXACT else np.concatenate([marks, more_marks])
        records = _timed_steps(method, its_problem, steps.tolist())
        curves.append(curve(family, variant, False, records))
        if hasattr(records[0][2], "mean"):
            curves.append(curve(family, variant, True, [(k, t, s.mean) for k, t, s in records]))
    announce(SOLVE)
    curves.append(curve(SOLVE, "", False, _timed_solves(composite)))
    return Result(setting, curves, accuracy)


def _competitors(case, ratio):
    """The paper's line-up, and in Case II also plain CP, which it leaves out."""
    rhos = (0.1, 1.0, 10.0)
    if case == "I":
        yield from (("ADMM", f"ρ = {rho:g}", rivals.ADMM(rho)) for rho in rhos)
        yield from ((PLAIN_CP, f"ρ = {rho:g}", rivals.ChambollePock(rho)) for rho in rhos)
        yield from (("New-PDA1", f"c = {c:g}", rivals.NewPDA1(c, ratio)) for c in (1.0, 2.0))
    else:
        yield PLAIN_CP, "ρ = 1", rivals.ChambollePock(1.0)
        for rho in rhos:
            yield "CP-scvx", f"ρ = {rho:g}/L", rivals.AcceleratedChambollePock(rho)
        yield "New-PDA2", "(i)", rivals.NewPDA2(0.999)
        yield "New-PDA2", "(ii)", rivals.NewPDA2(0.75, 4.0)
    yield "Semi-APD", "", rivals.SemiAPD()


@jax.jit
def _init(method, problem):
    return method.init(problem)


@jax.jit
def _advance(method, problem, state, count):
    return jax.lax.fori_loop(0, count, lambda _, s: method.step(problem, s), state)


def _timed(function, *arguments, **options):
    start = time.perf_counter()
    result = jax.block_until_ready(function(*arguments, **options))
    return result, time.perf_counter() - start


def _timed_steps(method, problem, steps):
    """(step, seconds, state) after each of `steps`."""
    state = _init(method, problem)
    jax.block_until_ready(_advance(method, problem, _advance(method, problem, state, 0), 0))
    # Every method is given ‖M‖ for nothing. Only ADMM has any other work to do first.
    seconds = _timed(_init, method, problem)[1] if isinstance(method, rivals.ADMM) else 0.0
    records, done = [], 0
    for k in steps:
        state, elapsed = _timed(_advance, method, problem, state, k - done)
        done, seconds = k, seconds + elapsed
        records.append((k, seconds, state))
    return records


class _Point(NamedTuple):
    x: np.ndarray
    y: np.ndarray


def _timed_solves(problem):
    """Default `solve`, cut short ever later until it ends by itself. Each run starts afresh."""
    whole = int(_quiet_solve(problem).steps)
    _quiet_solve(problem, max_steps=1)  # compiles
    records = []
    for limit in np.unique(np.geomspace(1, whole, 8).round())[:-1]:
        records.append(_timed(_quiet_solve, problem, max_steps=int(limit)))
    records.append(_timed(_quiet_solve, problem))
    return [(int(s.steps), seconds, _Point(s.y, s.x)) for s, seconds in records]


def _quiet_solve(problem, **options):
    with warnings.catch_warnings(action="ignore", category=jaxpd.ConvergenceWarning):
        return jaxpd.solve(problem, **options)
