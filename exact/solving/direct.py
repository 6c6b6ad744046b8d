"""A sparse linear system, for the Markov chains that mix too slowly for sweeps.

A small one is factorized whole. The factors of a large one may outgrow memory, so they are given a
room, GMRES makes up for what did not fit, and the room grows until that is enough.
"""

import math
from typing import Any

import numpy as np

from repeater_gym.exact import memory

WHOLE_UP_TO = 20_000  # unknowns

_FIRST_FILL = 16  # the factors' room, in entries for each of the matrix's
_BYTES_AN_ENTRY = 24  # each factor may take the whole room
_BYTES_AN_UNKNOWN = 1_000  # SuperLU's work space, and GMRES's vectors
_MAX_ENTRIES = 2**30  # SuperLU counts in 32 bits


def room_for_factors(unknowns: int, entries: int, fill: int = _FIRST_FILL) -> bool:
    needed = _BYTES_AN_UNKNOWN * unknowns + _BYTES_AN_ENTRY * fill * entries
    return unknowns <= WHOLE_UP_TO or (fill * entries <= _MAX_ENTRIES and memory.fits(needed))


class Equations:
    """`matrix` is in CSC form. Its solutions are corrections: nothing rests on their accuracy."""

    def __init__(self, matrix: Any) -> None:
        self._matrix, self._fill = matrix, _FIRST_FILL
        self._factors: Any = None
        self._whole = self._cramped = False

    def solve(self, wanted: np.ndarray, transposed: bool = False) -> np.ndarray | None:
        """None if the matrix is singular in double precision, or its factors have no room."""
        from scipy.sparse.linalg import LinearOperator, gmres

        matrix, side = (self._matrix.T, "T") if transposed else (self._matrix, "N")
        while True:
            if self._factors is not None:
                if self._whole:
                    return self._factors.solve(wanted, side)
                inverse = LinearOperator(matrix.shape, lambda x: self._factors.solve(x, side))
                with np.errstate(all="ignore"):
                    found, failed = gmres(matrix, wanted, rtol=1e-4, maxiter=3, M=inverse)
                if not failed:
                    return found
            if self._whole or self._cramped:
                return None
            self._factorize()

    @property
    def lacks_room(self) -> bool:
        return self._cramped

    def _factorize(self) -> None:
        from scipy.sparse.linalg import spilu, splu

        count, entries = self._matrix.shape[0], self._matrix.nnz
        before, self._factors = self._factors.nnz if self._factors else 0, None
        self._whole = count <= WHOLE_UP_TO or self._fill * entries >= count**2
        self._cramped = not room_for_factors(count, entries, self._fill)
        try:
            if self._whole and not self._cramped:
                self._factors = splu(self._matrix)
            elif not self._cramped:
                small = 1e-9 if self._fill == _FIRST_FILL else 0
                self._factors = spilu(self._matrix, drop_tol=small, fill_factor=self._fill)
                self._whole = math.isclose(self._factors.nnz, before, rel_tol=0.1) and not small
        except MemoryError:
            self._cramped = True
        except RuntimeError:  # singular, perhaps only for what was left out
            pass
        self._fill *= 4
