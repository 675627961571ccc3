"""The jobs of `linalg`, with a file for each kind of matrix. `of` is where the kind is asked."""

from randqlp._backends.base import Backend, Kind
from randqlp.linalg._jobs.base import Jobs
from randqlp.linalg._jobs.cluster import ClusterJobs
from randqlp.linalg._jobs.dense import DenseJobs
from randqlp.linalg._jobs.device import DeviceJobs
from randqlp.linalg._jobs.sparse import SparseJobs


def of(backend: Backend) -> Jobs:
    """For the matrices that `_input.as_matrix` gives with this backend."""
    if backend.kind is Kind.DENSE:
        return DenseJobs(backend)
    if backend.kind is Kind.SPARSE:
        return SparseJobs(backend)
    if backend.kind is Kind.CLUSTER:
        return ClusterJobs(backend)
    return DeviceJobs(backend)
