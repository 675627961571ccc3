"""Track how many independent signals drive 12 sensors, as their readings arrive."""

import matplotlib.pyplot as plt
import numpy as np

import randqlp

rng = np.random.default_rng(0)
sources = rng.standard_normal((6, 12))  # how strongly each sensor hears each source
starts = np.array([0, 0, 0, 40, 90, 150])  # the second at which each source comes on


def readings(second: int) -> np.ndarray:
    signals = rng.standard_normal((20, 6)) * (starts <= second)
    return signals @ sources + 1e-4 * rng.standard_normal((20, 12))


f = randqlp.qlp(readings(0))
ranks = [f.rank(rtol=1e-3)]
for second in range(1, 200):
    f = f.append_rows(readings(second))
    ranks.append(f.rank(rtol=1e-3))
    if ranks[-1] > ranks[-2]:
        print(f"second {second}: the rank rose to {ranks[-1]}")

plt.step(range(200), ranks, where="post")
plt.xlabel("second")
plt.ylabel("rank of all readings so far")
plt.yticks(range(8))
plt.savefig("sensor_stream.png")
