"""The command line, `repeater-gym`."""

import atexit
import gc
import logging
import os
import sys
import warnings

from ..errors import MissingExtraError
from .commands import app


def main() -> None:
    """Run a command. Bad input ends it with one message on stderr, and no traceback."""
    atexit.register(gc.freeze)  # to collect numba's objects at exit takes a tenth of a short run
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    logging.disable(logging.ERROR)  # Dask logs a traceback for a lost scheduler, which we report
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a legacy code page lacks some of our characters
            stream.reconfigure(errors="replace")
    try:
        app(prog_name="repeater-gym")
    except (ValueError, OSError, MissingExtraError) as error:
        named = isinstance(error, OSError) and error.filename
        message = f"{os.fsdecode(error.filename)}: {error.strerror}." if named else error  # type: ignore[union-attr]
        print(f"Error: {message}", file=sys.stderr)
        sys.exit(2)
    except MemoryError:
        sys.exit("Error: memory ran out. Give a smaller n or cutoff, or close other programs.")
