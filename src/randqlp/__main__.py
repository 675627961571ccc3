"""The ``randqlp`` command, and ``python -m randqlp``."""

import sys


def main() -> int:
    """Run the command line. Loading NumPy and SciPy takes long enough to meet a Ctrl-C."""
    try:
        from randqlp._cli.main import run
    except KeyboardInterrupt:
        return 130
    return run(sys.argv[1:])


if __name__ == "__main__":
    sys.exit(main())
