"""`PCA`, `IncrementalPCA` and `TruncatedSVD`, to stand in for scikit-learn's.

They need the ``sklearn`` extra. Each is a subclass of its namesake, with the same parameters,
attributes and signs. It is exact wherever scikit-learn would be, and elsewhere more accurate than
scikit-learn is. ``random_state=None`` is a fixed seed, so a fit repeats.
"""

from randqlp._support import extras

extras.require("sklearn", "sklearn", "randqlp.estimators")

from randqlp.estimators._incremental import IncrementalPCA  # noqa: E402
from randqlp.estimators._pca import PCA  # noqa: E402
from randqlp.estimators._truncated_svd import TruncatedSVD  # noqa: E402

__all__ = ["PCA", "IncrementalPCA", "TruncatedSVD"]
