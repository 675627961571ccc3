"""Compress an image to a tolerance, and draw the results side by side.

    python examples/compress_image.py [IMAGE]

Without an IMAGE it draws the Mandelbrot set. It needs the plot extra.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import randqlp

if len(sys.argv) > 1:
    image = np.atleast_3d(plt.imread(sys.argv[1]))[..., :3].mean(axis=2)
else:
    c = np.linspace(-2.1, 0.7, 700) + 1j * np.linspace(-1.2, 1.2, 600)[:, None]
    z, image = np.zeros_like(c), np.zeros(c.shape)
    for _ in range(40):
        inside = abs(z) < 2
        z[inside] = z[inside] ** 2 + c[inside]
        image += inside

figure, axes = plt.subplots(1, 4, figsize=(13, 3.2), layout="constrained")
pictures = {"original": image}
for tol in (0.15, 0.08, 0.03):
    f = randqlp.qlp(image, tol=tol)
    rank, error = len(f.L), f.errors[-1] / f.errors[0]
    title = (
        f"error {error:.1%}: rank {rank}, {rank * sum(image.shape) / image.size:.0%} of the size"
    )
    pictures[title] = f.to_array()
    print(title)

for ax, (title, picture) in zip(axes, pictures.items(), strict=True):
    ax.imshow(picture, cmap="magma", vmin=image.min(), vmax=image.max())
    ax.set_title(title, fontsize=10)
    ax.set_axis_off()
figure.savefig("compressed.png")
print("wrote compressed.png")
