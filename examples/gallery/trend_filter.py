"""A piecewise linear trend: min ½‖x − series‖² + weight·Σ|second differences of x|.

The series is 100·log of US real GDP by quarter, from statsmodels' `macrodata` (public domain;
from FRED, Federal Reserve Bank of St. Louis).
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse
from statsmodels.datasets import macrodata

import jaxpd
from jaxpd import functions as fn

WEIGHT = 30.0


def model(series, weight):
    n = len(series)
    bends = sparse.diags([1.0, -2.0, 1.0], [0, 1, 2], shape=(n - 2, n))
    return jaxpd.composite(fn.SquaredError(series), fn.L1(weight), bends)


def main(small: bool = False):
    """Return the years, the series and the solution."""
    table = macrodata.load().data[-60 if small else 0 :]
    years = (table.year + (table.quarter - 1) / 4).to_numpy()
    series = 100 * np.log(table.realgdp.to_numpy())
    solution = jaxpd.solve(model(series, WEIGHT))
    print(solution)
    print("The trend bends in", years[1:-1][solution.y != 0])
    return years, series, solution


def draw(years, series, solution):
    figure, (level, growth) = plt.subplots(2, figsize=(6.4, 4), sharex=True, layout="constrained")
    for label, values, colour in [("Data", series, "0.7"), ("Trend", solution.x, "C0")]:
        level.plot(years, values, color=colour, label=label)
        growth.step(years[1:], 4 * np.diff(values), color=colour)
    level.set_ylabel("100·log real GDP")
    growth.set_ylabel("Growth, % a year")
    level.legend(frameon=False)
    return figure


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    draw(*main()).savefig("gallery-trend-filter.png")
