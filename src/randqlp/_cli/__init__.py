"""The ``randqlp`` command."""
