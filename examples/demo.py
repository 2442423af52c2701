"""Penalised quantile regressions of doctor visits in the RAND Health Insurance Experiment.

The data ship with statsmodels: 20,190 people, with features in their own units.
"""

import time

import jax
import numpy as np
from statsmodels.datasets import randhie

import jaxpd
from jaxpd import functions as fn

QUANTILES, PENALTIES = (0.5, 0.75, 0.9), (10.0, 200.0)


def main(small: bool = False) -> list[jaxpd.Solution]:
    data = randhie.load_pandas()
    rows = slice(None, None, 40 if small else 1)
    names = ["intercept", *data.exog.columns]
    features = np.column_stack([np.ones(len(data.exog)), data.exog])[rows]
    visits = data.endog.to_numpy()[rows]
    penalised = np.arange(len(names)) > 0

    def fit(quantile: float, penalty: float) -> tuple[jaxpd.Solution, float]:
        began = time.perf_counter()
        loss = fn.Pinball(visits, quantile)
        solution = jaxpd.solve(jaxpd.composite(fn.L1(penalty * penalised), loss, features))
        return jax.block_until_ready(solution), time.perf_counter() - began

    print(f"L1-penalised quantile regression of doctor visits, {len(visits):,} people\n")
    settings = [(quantile, penalty) for quantile in QUANTILES for penalty in PENALTIES]
    _, first_call = fit(*settings[0])
    solutions, seconds = zip(*(fit(*setting) for setting in settings), strict=True)

    def show(label: str, cells, style: str = "") -> None:
        print(f"{label:<16}" + "".join(f"{format(cell, style):>11}" for cell in cells))

    show("quantile", [quantile for quantile, _ in settings])
    show("penalty", [penalty for _, penalty in settings], "g")
    print()
    for name, row in zip(names, np.transpose([s.x for s in solutions]), strict=True):
        show(name, [f"{value:.4f}" if value else "0" for value in row])
    print()
    show("status", [jaxpd.Status(int(s.status)).name for s in solutions])
    show("objective", [s.objective for s in solutions], ".2f")
    show("primal residual", [s.primal_residual for s in solutions], ".1e")
    show("dual residual", [s.dual_residual for s in solutions], ".1e")
    show("duality gap", [s.gap for s in solutions], ".1e")
    show("steps", [s.steps for s in solutions])
    show("seconds", seconds, ".3f")
    print(f"\nThe first call, which compiles, took {first_call:.1f} s.")
    return list(solutions)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
