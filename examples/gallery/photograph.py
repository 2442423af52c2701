"""The photograph that denoising.py and deblurring.py restore, and how they show it.

It is scikit-image's `camera`, by Lav Varshney (CC0).
"""

import matplotlib.pyplot as plt
import numpy as np
import skimage


def load(size):
    return skimage.transform.resize(skimage.data.camera(), (size, size))


def noise(level, shape):
    return level * np.random.default_rng(0).standard_normal(shape)


def compare(clean, images):
    """Draw two named images side by side, each with its peak signal-to-noise ratio."""
    figure, axes = plt.subplots(1, 2, figsize=(5.4, 2.9), layout="constrained")
    for ax, (title, image) in zip(axes, images.items(), strict=True):
        psnr = -10 * np.log10(np.mean((image - clean) ** 2))
        ax.imshow(image, cmap="gray", vmin=0, vmax=1)
        ax.set_title(f"{title}: {psnr:.1f} dB")
        ax.set_axis_off()
    return figure
