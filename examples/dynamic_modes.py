"""Find the frequencies in snapshots of a field, by dynamic mode decomposition.

This is plain NumPy, and knows nothing of randqlp. To speed it up, type:

    randqlp run --check examples/dynamic_modes.py
"""

import numpy as np

STEP, MODES = 0.01, 6

x, t = np.linspace(0, 1, 30_000)[:, None], STEP * np.arange(400)
snapshots = np.zeros((len(x), len(t)))
for hertz, size in (2, 1.0), (5, 0.3), (11, 0.1):
    wave = size * np.exp(-hertz * x + 9j * hertz * x)
    snapshots += (wave * np.exp(-2j * np.pi * hertz * t)).real
snapshots = np.tanh(0.3 * snapshots)  # the sensors saturate a little

U, S, Vh = np.linalg.svd(snapshots[:, :-1], full_matrices=False)
coordinates = U[:, :MODES].T @ snapshots
one_step = coordinates[:, 1:] @ np.linalg.pinv(coordinates[:, :-1])
frequencies = np.angle(np.linalg.eigvals(one_step)) / (2 * np.pi * STEP)
print("frequencies:", np.sort(frequencies[frequencies > 0]).round(1))
