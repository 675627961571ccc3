"""Find the redundant columns of a regression, and say what each is made of."""

import numpy as np

import randqlp

rng = np.random.default_rng(0)
season = rng.integers(4, size=1000)
celsius, income, rent = rng.normal([12, 3000, 900], [8, 600, 200], (1000, 3)).T
columns = {
    "constant": np.ones(1000),
    **{name: season == i for i, name in enumerate(["spring", "summer", "autumn", "winter"])},
    "celsius": celsius,
    "fahrenheit": 1.8 * celsius + 32,
    "income": income,
    "rent": rent,
    "left_over": income - rent,
}
names, X = np.array(list(columns)), np.column_stack(list(columns.values()))

f = randqlp.qlp(X)
keep = f.independent_columns()
print(f"{X.shape[1]} columns, rank {f.rank()}. Keep: {', '.join(names[keep])}")

kept = randqlp.qlp(X[:, keep])
for j in np.setdiff1d(np.arange(X.shape[1]), keep):
    weights = zip(kept.solve(X[:, j]), names[keep], strict=True)
    print(f"{names[j]} =", " ".join(f"{w:+.4g} {name}" for w, name in weights if abs(w) > 1e-8))
