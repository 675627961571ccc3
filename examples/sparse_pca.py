"""PCA of a sparse matrix of word counts, which is never made dense. It needs the sklearn extra."""

import numpy as np
import scipy.sparse

from randqlp.estimators import PCA

# Made-up documents: a third of the words in each come from one of five topics.
documents, vocabulary, length, topics = 20_000, 30_000, 60, 5
rng = np.random.default_rng(0)
topic = rng.integers(topics, size=documents)
words = rng.integers(vocabulary, size=(documents, length))
words[:, :20] = 50 * topic[:, None] + rng.integers(50, size=(documents, 20))
rows = np.repeat(np.arange(documents), length)
X = scipy.sparse.csr_array((np.ones(words.size), (rows, words.ravel())), (documents, vocabulary))
gigabytes = 8e-9 * documents * vocabulary
print(f"{documents} x {vocabulary} with {X.nnz} entries; dense, it would take {gigabytes:.1f} GB")

pca = PCA(6)
scores = pca.fit_transform(X)
print("variance explained:", "  ".join(f"{share:.2%}" for share in pca.explained_variance_ratio_))

centres = np.array([scores[topic == t].mean(axis=0) for t in range(topics)])
nearest = np.linalg.norm(scores[:, None] - centres, axis=2).argmin(axis=1)
print(f"{np.mean(nearest == topic):.0%} of the documents lie nearest to their own topic")
