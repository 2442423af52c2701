"""The examples of learning through the iterations, with far less training than their default."""

import jax
import numpy as np
import pytest

from examples import learned_filters, learned_primal_dual, learned_warm_start, photographs

pytestmark = pytest.mark.slow


def test_learned_filters_restore_other_photographs_better_than_total_variation(optimised):
    with jax.enable_x64(False):
        clean, results = learned_filters.main(side=64, updates=100)
    noisy, variation, learned = (photographs.decibels(x, clean) for x in results.values())
    assert noisy + 3 < variation < learned


def test_the_mri_network_beats_zero_filling_and_training_reaches_every_denoiser():
    rng = np.random.default_rng(0)
    with jax.enable_x64(False):
        parameters = learned_primal_dual.train(rng, 20)
        clean, samples = learned_primal_dual.scan(rng, photographs.load(["camera"], 48))
        images = learned_primal_dual.reconstruct_all(parameters, samples)
    filled = np.fft.ifft2(samples, norm="ortho")
    assert photographs.decibels(images, clean) > photographs.decibels(filled, clean) + 1
    assert np.any(parameters[0]["params"]["last"]["kernel"] != 0, axis=(1, 2)).all()


def test_every_start_gives_the_same_plans():
    results = learned_warm_start.main(count=128, updates=50, rounds=2)
    cold, *others = (solutions for solutions, _ in results.values())
    for solutions in others:
        assert solutions.converged.all()
        np.testing.assert_allclose(solutions.x, cold.x, atol=1e-4)
