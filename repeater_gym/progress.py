"""A progress bar on stderr, which appears only once the work has proved to be long."""

import sys
import time
from typing import Any, Self

_PATIENCE = 1.0  # seconds before the bar appears


class Progress:
    """A context whose `update` moves the bar. With `show=None`, only a terminal gets one."""

    def __init__(self, show: bool | None = None) -> None:
        self._show = bool(sys.stderr and sys.stderr.isatty()) if show is None else show
        self._start = time.monotonic()
        self._bar: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.stop()

    def update(self, doing: str, share: float) -> None:
        if not self._show or time.monotonic() - self._start < _PATIENCE:
            return
        if self._bar is None:
            self._open()
        self._bar.update(self._bar.task_ids[0], description=doing, completed=min(share, 0.999))

    def _open(self) -> None:
        from rich import console, progress  # slow to import, and most work is short

        self._bar = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeElapsedColumn(),
            console=console.Console(stderr=True),
            transient=True,
            redirect_stdout=False,
            refresh_per_second=4,
        )
        self._bar.add_task("", total=1)
        self._bar.start()
