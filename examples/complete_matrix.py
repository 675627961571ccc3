"""Fill in a matrix of ratings of which a third is known, by soft-impute.

Each round lowers the singular values by a penalty, so it needs only those above the penalty. The
method is Mazumder, Hastie and Tibshirani's (2010).
"""

import numpy as np

import randqlp

PENALTY = 40

rng = np.random.default_rng(0)
truth = rng.standard_normal((1500, 5)) @ rng.standard_normal((5, 1000))
known = rng.random(truth.shape) < 1 / 3
ratings = truth + 0.5 * rng.standard_normal(truth.shape)

fit = np.zeros_like(truth)
change = 1.0
while change > 1e-3:
    U, S, Vh = randqlp.svd(np.where(known, ratings, fit), atol=PENALTY)
    fit, last = (U * (S - PENALTY)) @ Vh, fit
    change = np.linalg.norm(fit - last) / np.linalg.norm(fit)

error = np.linalg.norm((fit - truth)[~known]) / np.linalg.norm(truth[~known])
print(f"rank {len(S)}; the unknown ratings are {error:.0%} off")
