"""The photographs that the learned examples train and are judged on, and how they are shown.

All come with scikit-image, whose documentation credits each. None is in both sets.
"""

import matplotlib.pyplot as plt
import numpy as np
import skimage

TRAIN = "astronaut", "rocket", "coins", "brick", "immunohistochemistry", "cell"
TEST = "camera", "chelsea", "coffee"


def load(names, side):
    """The middle square of each, in shades of grey from 0 to 1."""

    def square(name):
        image = skimage.util.img_as_float(getattr(skimage.data, name)())
        image = skimage.color.rgb2gray(image) if image.ndim == 3 else image
        top, left = (np.array(image.shape) - (length := min(image.shape))) // 2
        return skimage.transform.resize(image[top:, left:][:length, :length], (side, side))

    return np.stack([square(name) for name in names]).astype(np.float32)


def crops(rng, images, count, side):
    """Random squares, each turned at random."""

    def crop(image):
        top, left = rng.integers(len(image) - side + 1, size=2)
        return np.rot90(image[top:, left:][:side, :side], rng.integers(4))

    return np.stack([crop(images[i]) for i in rng.integers(len(images), size=count)])


def decibels(images, clean):
    """The mean over the images of the peak signal-to-noise ratio."""
    return float(np.mean(-10 * np.log10(np.mean(np.abs(images - clean) ** 2, (1, 2)))))


def draw(clean, results):
    """The first image of each named result, under that result's ratio on all its images."""
    figure, axes = plt.subplots(1, len(results), figsize=(7.2, 2.7), layout="constrained")
    for ax, (name, images) in zip(axes, results.items(), strict=True):
        shown = np.abs(images[0]) if np.iscomplexobj(images) else images[0]
        ax.imshow(shown, cmap="gray", vmin=0, vmax=1)
        ax.set_title(f"{name}: {decibels(images, clean):.1f} dB", fontsize=10)
        ax.set_axis_off()
    return figure
