"""The jobs for the arrays of another library, which may be on a device or be traced."""

from randqlp._support.types import Array
from randqlp.linalg._jobs.base import Jobs


class DeviceJobs(Jobs):
    """Each look at a value waits for the device, so a stack is never taken apart."""

    def is_batched(self, a: Array) -> bool:
        return 0 not in a.shape[-2:]

    def require_finite(self, a: Array, name: str, check_finite: bool = True) -> None:
        if check_finite and self.backend.is_known(a):
            super().require_finite(a, name)

    def _check_for_solvers(self, a: Array, check_finite: bool) -> None:
        self.require_finite(a, "a", check_finite)
