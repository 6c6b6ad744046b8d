"""Keeping PyTorch to one thread."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch


@contextmanager
def one_thread() -> Iterator[None]:
    """The networks are too small to gain from more, and sums would depend on their number.

    On a busy machine, threads that wait for each other also make small products far slower.
    """
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
