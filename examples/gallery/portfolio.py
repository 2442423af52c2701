"""Rebalance a long-only portfolio, paying for each trade. The market is synthetic.

min ½xᵀ(risk)x − ⟨returns, x⟩ + cost·‖x − held‖₁   subject to   x ≥ 0, Σx = 1
"""

import jax
import numpy as np

import jaxpd
from jaxpd import functions as fn
from jaxpd import operators as op

AVERSION, COSTS = 5.0, np.array([0.001, 0.01, 0.03, 0.1])


def model(returns, risk, held, cost):
    identity = op.Identity(held.shape)
    terms = fn.Separable({"trades": fn.L1(cost).shift(held), "budget": fn.Simplex()})
    copies = op.vstack({"trades": identity, "budget": identity})
    return jaxpd.composite(fn.Quadratic(risk, -returns), terms, copies)


def main(small: bool = False):
    """Return the market, the holdings, and the solutions stacked over `COSTS`."""
    assets, factors = (20, 3) if small else (300, 10)
    rng = np.random.default_rng(0)
    exposures = 0.06 * rng.standard_normal((assets, factors))
    covariance = exposures @ exposures.T + np.diag(rng.uniform(0.1, 0.3, assets) ** 2)
    returns, risk = rng.normal(0.06, 0.03, assets), AVERSION * covariance
    held = rng.dirichlet(np.ones(assets))

    solutions = jax.vmap(lambda cost: jaxpd.solve(model(returns, risk, held, cost)))(COSTS)
    print(solutions)
    for cost, holdings in zip(COSTS, solutions.y["trades"], strict=True):
        traded, turnover = np.sum(holdings != held), np.abs(holdings - held).sum() / 2
        print(f"cost {cost:5}: {traded:3} of {assets} assets traded, turnover {turnover:.0%}")
    return returns, risk, held, solutions


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
