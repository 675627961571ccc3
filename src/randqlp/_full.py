"""Pickles of the second release name `randqlp._full.units.UnitsWarning`. This lets them open."""

import sys

from randqlp import exceptions

sys.modules[f"{__name__}.units"] = exceptions
