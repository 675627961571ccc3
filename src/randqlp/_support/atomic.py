"""Writing a file so that it is either whole or as it was."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a temporary file beside `path`, and move it there once the block succeeds."""
    target = Path(os.path.realpath(path))  # write through a link, as open() would
    if target.exists() and not target.is_file():
        raise OSError(f"{os.fspath(path)} is not a regular file. Name a file to write.")
    temporary = target.with_name(f".randqlp-{secrets.token_hex(8)}.tmp")
    try:
        with temporary.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    except OSError as error:
        reason = error.strerror or f"It could not be written in full ({error})"
        raise OSError(error.errno, reason, os.fspath(path)) from None
    finally:
        temporary.unlink(missing_ok=True)
