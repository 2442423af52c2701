"""The measurements as Markdown, and their place in a page."""

import os
import platform
from collections import Counter

import jax
import numpy as np

from benchmarks.page import table
from benchmarks.paper.figures import FLOOR
from benchmarks.paper.regression import EXACT, LINEARIZED, OVERTIME, PLAIN_CP, SOLVE
from benchmarks.paper.selection import STEPS

GOALS = {"I": 3e-3, "II": 1e-4}
"""The composite error to which the methods race."""


def sections(results, without, with_tikhonov):
    """Each generated part of the page, by the name of its marker."""
    return {
        "machine": _machine(results),
        "claims": _claims(results, without, with_tikhonov),
        "errors": _by_family(results, _final_error, with_averages=True),
        "times": (
            f"Seconds until the composite error stays below {GOALS['I']:.0e} in Case I and "
            f"{GOALS['II']:.0e} in Case II. A dash is a method that did not get there.\n\n"
            + _by_family(results, _time_to_goal, with_averages=False)
        ),
        "solve": _solves(results),
        "selection": _selection(without, with_tikhonov),
    }


def _name(setting):
    return f"{setting.case}, {setting.data}"


def _error(value):
    return f"< {FLOOR:.0e}" if value < FLOOR else f"{value:.1e}"


def _own(result, family):
    return next(curve for curve in result.curves if curve.family == family)


def _final_error(result, curve):
    """At the exact method's last step."""
    error = curve.until(_own(result, EXACT).steps[-1]).composite[-1]
    return max(error, FLOOR / 2), _error(error)


def _time_to_goal(result, curve):
    """Until the error is below the goal for good."""
    goal = GOALS[result.setting.case]
    if curve.composite[-1] > goal:
        return np.inf, "–"
    above = np.flatnonzero(curve.composite > goal)
    seconds = curve.seconds[above[-1] + 1 if above.size else 0]
    return seconds, f"{seconds:.2g}"


def _by_family(results, score, with_averages):
    """A table for each case: each family at its best parameter, and the best of all in bold."""

    def key(curve):
        return f"{curve.family}, average" if curve.is_average else curve.family

    def column(result):
        curves = [c for c in result.curves if with_averages or not c.is_average]
        curves = [c for c in curves if not (with_averages and c.family == SOLVE)]
        best = {key(c): min(score(result, d) for d in curves if key(d) == key(c)) for c in curves}
        least = min(value for value, _ in best.values())
        return {
            name: f"**{text}**" if value == least < np.inf else text
            for name, (value, text) in best.items()
        }

    tables = []
    for case in ("I", "II"):
        columns = {r.setting.data: column(r) for r in results if r.setting.case == case}
        names = next(iter(columns.values()))
        rows = [[name, *(cells[name] for cells in columns.values())] for name in names]
        tables.append(table([f"Case {case}", *columns], rows))
    return "\n\n".join(tables)


def _solves(results):
    def row(result):
        solve = _own(result, SOLVE)
        cells = [f"{solve.steps[-1]:.0f}", f"{solve.seconds[-1]:.2g}", _error(solve.composite[-1])]
        for curve in (_own(result, EXACT), _own(result, LINEARIZED)):
            cells.append(f"{1000 * curve.seconds[-1] / curve.steps[-1]:.2g}")
        return [_name(result.setting), *cells]

    header = ["Problem", "`solve`: steps", "Seconds", "Error"]
    return table([*header, "`Splitting`: ms a step", "`Linearized`: ms a step"], map(row, results))


def _slope(curve, error):
    """The exponent of k in the error, by least squares over the last decade of steps."""
    late = curve.steps >= curve.steps[-1] / 10
    return np.polyfit(np.log(curve.steps[late]), np.log(getattr(curve, error)[late]), 1)[0]


def _rate(results):
    def span(error):
        slopes = [_slope(_own(result, EXACT), error) for result in results]
        return f"{max(slopes):.1f} to {min(slopes):.1f}".replace("-", "−")

    return (
        f"Exponent of k: {span('feasibility')} for ‖x − My‖, {span('objective')} for the objective."
    )


def _ranking(results, counts, score=_final_error):
    """How often PDSA is ahead of the curves that count, and who leads where it is not."""

    def leader(result):
        curves = [_own(result, EXACT), *filter(counts, result.curves)]
        best = min(curves, key=lambda curve: score(result, curve))
        return best.family if score(result, best)[0] < np.inf else "None"

    leaders = Counter(map(leader, results))
    text = f"PDSA leads in {leaders.pop(EXACT, 0)} of {len(results)} settings."
    return text + "".join(f" {name} leads in {count}." for name, count in leaders.most_common())


def _claims(results, without, with_tikhonov):
    first, second = ([r for r in results if r.setting.case == case] for case in ("I", "II"))

    def rival(curve):
        return curve.family not in (EXACT, LINEARIZED, SOLVE)

    def by_theory(curve):
        return rival(curve) and (curve.is_average or curve.family not in ("ADMM", "CP", "CP-scvx"))

    def in_paper(curve):
        return rival(curve) and curve.family != PLAIN_CP

    def distances(paths):
        return ", ".join(_error(path.distance[-1]) for path in paths)

    rows = {
        "Case I: the last iterate's errors are O(1/k)": _rate(first),
        "Case II: they are O(1/k²)": _rate(second),
        "Case I: PDSA is ahead per step, with ADMM and CP averaged": _ranking(first, by_theory),
        "The same, with their last iterates too": _ranking(first, rival),
        "Case II: PDSA is ahead per step, with CP-scvx averaged": _ranking(
            second, lambda curve: by_theory(curve) and in_paper(curve)
        ),
        "The same, with its last iterate too": _ranking(second, in_paper),
        "The same, with plain CP, which the paper leaves out": _ranking(second, rival),
        "Not claimed: PDSA is ahead in time": _ranking(results, rival, _time_to_goal),
        "With ε the iterates approach the solution of least norm": (
            f"Distance after {STEPS} steps: {distances(with_tikhonov)}. "
            f"Without ε: {distances(without)}."
        ),
    }
    return table(["Claim", "Measured"], rows.items())


def _selection(without, with_tikhonov):
    def vector(y):
        return "(" + ", ".join(f"{round(entry, 3) + 0:g}" for entry in y) + ")"

    rows = [
        [plain.case.name, *map(vector, (plain.case.least, drawn.y[-1], plain.y[-1]))]
        for plain, drawn in zip(without, with_tikhonov, strict=True)
    ]
    return table(["Problem", "y of least norm", "Reached with ε", "Reached with ε = 0"], rows)


def _machine(results):
    steps = _own(results[0], EXACT).steps[-1]
    return (
        f"Measured in float64 with JAX {jax.__version__} on {jax.default_backend().upper()} "
        f"({platform.machine()}, {os.cpu_count()} cores), over {steps:.0f} steps of `Splitting` "
        f"and {OVERTIME * steps:.0f} of the others. Per-step comparisons are at step {steps:.0f}. "
        f"Every optimum is certified to a relative {max(r.accuracy for r in results):.0e}."
    )
