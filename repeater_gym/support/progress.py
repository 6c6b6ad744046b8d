"""A progress bar on stderr, which appears only once the work has proved to be long."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Self

_STAGE: ContextVar[tuple["Progress", str] | None] = ContextVar("stage", default=None)


class Progress:
    """A context whose `update` moves the bar. With `show=None`, only a terminal gets one.

    `patience` is the seconds before it appears.
    """

    def __init__(self, show: bool | None = None, patience: float = 1.0) -> None:
        self._show = bool(sys.stderr and sys.stderr.isatty()) if show is None else show
        self._due = time.monotonic() + patience
        self._bar: Any = None
        self._stage = _STAGE.get()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.stop()

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Within this, the bars of the work that is called show on this one, under `name`."""
        self.update(name, 0)
        before = _STAGE.set((self, name))
        try:
            yield
        finally:
            _STAGE.reset(before)

    def update(self, doing: str, share: float) -> None:
        if self._stage:
            self._stage[0].update(f"{self._stage[1]}: {doing[0].lower()}{doing[1:]}", share)
            return
        if not self._show or time.monotonic() < self._due:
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
