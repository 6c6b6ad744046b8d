"""A batch of states and actions as the cells of a table, as `actions.described` tells one."""

from collections.abc import Callable

import numpy as np

from repeater_gym.chain import Chain, flag_count
from repeater_gym.slot import actions
from repeater_gym.slot.dynamics import AGE, FREE, RIGHT


def policy_columns(chain: Chain, states: np.ndarray, bits: np.ndarray) -> list[list[str]]:
    """The links, the nodes that swap, and with discards the links to drop."""
    n, ages = chain.n, (chain.cutoff or 0) + 1
    rights = states[:, :-1, RIGHT]
    codes = (np.arange(n - 1) * n + rights) * ages + states[:, :-1, AGE]
    links = _texts(codes, lambda code: str((*divmod(code // ages, n), code % ages)))
    flags, held = actions.flags_of_bits(bits, flag_count(chain)) > 0, rights != FREE
    columns = [_joined(links, held), _joined(_texts(np.arange(1, n - 1), str), flags[:, : n - 2])]
    if chain.discard:
        swaps = np.pad(flags[:, : n - 2], ((0, 0), (1, 1)))
        swapped = swaps[:, :-1] | np.take_along_axis(swaps, rights, axis=1)
        columns.append(_joined(links, held & flags[:, n - 2 :] & ~swapped))
    return columns


def _texts(codes: np.ndarray, text: Callable[[int], str]) -> np.ndarray:
    """Each distinct one is written once, with a space after it."""
    distinct, back = np.unique(codes, return_inverse=True)
    return np.array([text(one) + " " for one in distinct.tolist()], object)[back].reshape(
        codes.shape
    )


def _joined(texts: np.ndarray, chosen: np.ndarray) -> list[str]:
    return ["".join(row)[:-1] for row in np.where(chosen, texts, "").tolist()]
