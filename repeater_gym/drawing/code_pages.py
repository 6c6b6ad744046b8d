"""Text for streams that lack some of our characters, as a pipe on Windows does."""

import codecs
import sys

_LOOKALIKES = str.maketrans(
    dict(zip("─│╭╮●○−–×·", "-|..*o--x*", strict=True))
    | {"≤": "<=", "≥": ">=", "≈": "~", "±": "+-", "…": "..."}
)


def printable(drawing: str) -> str:
    """The drawing as it is, or in ASCII if stdout cannot take that."""
    try:
        drawing.encode(getattr(sys.stdout, "encoding", None) or "utf-8")
    except UnicodeEncodeError:
        return drawing.translate(_LOOKALIKES)
    return drawing


def print_lookalikes() -> None:
    """From here on, stdout and stderr write ASCII for each character that they lack."""
    codecs.register_error("lookalikes", _lookalikes)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="lookalikes")


def _lookalikes(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    lacking = error.object[error.start : error.end].translate(_LOOKALIKES)
    return lacking.encode("ascii", "backslashreplace").decode(), error.end
