"""A linear support vector machine with an intercept that is not penalised.

The data are scikit-learn's copy of Breast Cancer Wisconsin (Diagnostic), by Wolberg, Street and
Mangasarian.
"""

import jax
import numpy as np
from sklearn.datasets import load_breast_cancer

import jaxpd
from jaxpd import functions as fn
from jaxpd import operators as op

PENALTY = 1.0


def model(features, labels, penalty):
    penalties = fn.Separable({"weights": fn.SquaredL2(penalty), "intercept": fn.Zero()})
    scores = op.hstack({"weights": features, "intercept": np.ones((len(labels), 1))})
    return jaxpd.composite(penalties, fn.Hinge(labels), scores)


def main(small: bool = False):
    """Return the training features and labels, the solution and its held-out accuracy."""
    features, classes = load_breast_cancer(return_X_y=True)
    labels = 2.0 * classes - 1
    order = np.random.default_rng(0).permutation(len(labels))
    train, test = np.split(order, [100 if small else 400])
    features = (features - features[train].mean(axis=0)) / features[train].std(axis=0)

    solution = jaxpd.solve(model(features[train], labels[train], PENALTY))
    scores = features[test] @ solution.x["weights"] + solution.x["intercept"]
    accuracy = np.mean(np.sign(scores) == labels[test])
    print(solution)
    print(f"{np.sum(np.abs(solution.multiplier) > 1e-6)} support vectors of {len(train)}")
    print(f"held-out accuracy {accuracy:.3f}")
    return features[train], labels[train], solution, accuracy


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
