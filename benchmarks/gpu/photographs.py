"""Data from the photographs that ship with scikit-image, which needs no network for them.

camera is by Lav Varshney, coffee by Rachel Michetti and chelsea by Stefan van der Walt (all CC0);
astronaut is NASA's and rocket SpaceX's (both public domain). The noise is simulated.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

NOISE = 0.1


def _photographs():
    from skimage import color, data

    coloured = data.astronaut(), data.coffee(), data.chelsea(), data.rocket()
    return [np.float32(image) for image in (data.camera() / 255, *map(color.rgb2gray, coloured))]


def crops(count, shape, seed=0):
    """So many clean pieces from random places, and the same with noise."""
    random, images = np.random.default_rng(seed), _photographs()
    clean = np.empty((count, *shape), np.float32)
    for i, image in enumerate(images):
        windows, own = sliding_window_view(image, shape), clean[i :: len(images)]
        own[:] = windows[tuple(random.integers(side, size=len(own)) for side in windows.shape[:2])]
    return clean, clean + NOISE * random.standard_normal(clean.shape, np.float32)


def neighbourhoods(count, shape):
    """A regression: each row is a noisy window, and its target the clean pixel at its centre."""
    clean, noisy = crops(count, shape)
    features, target = noisy.reshape(count, -1), clean[:, shape[0] // 2, shape[1] // 2]
    return features - features.mean(axis=0), target - target.mean()
