"""The hardware: a repeater chain."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from repeater_gym.support import checks

MAX_NODES = 10_000
MAX_CUTOFF = 1_000_000  # a float32 observation still tells every age apart

Probabilities = float | Sequence[float] | np.ndarray


@dataclass(frozen=True)
class Chain:
    """A chain of `n` nodes, 0 … n−1, of which 1 … n−2 are repeaters.

    Args:
        n: The number of nodes, both ends included.
        p: The chance that a segment generates a link in a slot: one number, or n−1.
        p_s: The chance that a swap succeeds: one number, or n−2.
        cutoff: Links this old are dropped at the end of a slot. `None` or infinity: never.
        discard: Whether the agent may also drop links.

    `p` and `p_s` are kept as one float when all their values are equal, and else as a tuple.
    """

    n: int = 5
    p: Probabilities = 0.9
    p_s: Probabilities = 0.5
    cutoff: int | None = 2
    discard: bool = False

    def __post_init__(self) -> None:
        advice = "Give fewer nodes: `simulate` takes that many, and the exact solver about 12."
        n = checks.whole("n", self.n, 2, MAX_NODES, advice)
        checked = {
            "n": n,
            "p": _probabilities("p", self.p, n, n - 1, "segment"),
            "p_s": _probabilities("p_s", self.p_s, n, n - 2, "repeater"),
            "cutoff": _cutoff(self.cutoff),
            "discard": checks.switch("discard", self.discard),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def __str__(self) -> str:
        text = f"n={self.n}, p={self.p}, p_s={self.p_s}, cutoff={self.cutoff}"
        return text + ", discard=True" * self.discard


def _probabilities(name: str, given: Any, n: int, count: int, part: str) -> Probabilities:
    given = checks.plain(given)
    if isinstance(given, str | bytes) or not isinstance(given, Sequence | np.ndarray):
        return checks.probability(name, given)
    if len(given) not in (1, count):
        raise ValueError(
            f"{name} has {len(given)} values, but a chain of {n} nodes has {count} "
            f"{part}{'s' * (count != 1)}. Give one value{f', or {count}' * (count > 1)}."
        )
    values = tuple(checks.probability(f"{name}[{k}]", value) for k, value in enumerate(given))
    return values if len(set(values)) > 1 else max(values, default=1.0)


def _cutoff(given: Any) -> int | None:
    given = checks.plain(given)
    if given is None or (checks.is_number(given) and given == math.inf):
        return None
    if not checks.is_whole(given) or given < 0:
        raise ValueError(
            f"cutoff is {checks.shown(given)}. Give a whole number of slots, 0 or more, "
            "or None for no cutoff."
        )
    return checks.whole("cutoff", given, 0, MAX_CUTOFF, "Give a shorter one, or None.")


def checked_chain(chain: Any) -> Chain:
    if not isinstance(chain, Chain):
        raise TypeError(f"chain is {checks.shown(chain)}. Give a Chain, such as {Chain()!r}.")
    return chain


def chain_from(chain: Chain | None, fields: dict[str, Any]) -> Chain:
    """The chain that an environment's keywords describe: `chain=`, or its fields."""
    if unknown := sorted(fields.keys() - Chain.__dataclass_fields__.keys()):
        raise TypeError(
            f"{unknown[0]} is not an argument. A chain takes n, p, p_s, cutoff and discard."
        )
    if chain is None:
        return Chain(**fields)
    if fields:
        raise ValueError(f"Both chain and {', '.join(fields)} were given. Give one or the other.")
    return checked_chain(chain)


def flag_count(chain: Chain) -> int:
    """The bits of an action: one a repeater, then with discards one a segment."""
    return chain.n - 2 + (chain.n - 1) * chain.discard


def is_symmetric(chain: Chain) -> bool:
    """Whether the chain is its own mirror image."""
    p, p_s = np.atleast_1d(chain.p, chain.p_s)
    return np.array_equal(p, p[::-1]) and np.array_equal(p_s, p_s[::-1])


def check_same_states(what: str, made_for: Chain, chain: Chain) -> None:
    """Refuse something made for a chain that differs from `chain` in more than p and p_s."""
    for name in ("n", "cutoff", "discard"):
        theirs, ours = getattr(made_for, name), getattr(chain, name)
        if theirs != ours:
            raise ValueError(
                f"{what} was made for {name}={theirs}, but the chain has {name}={ours}. "
                "It acts only on chains that differ from its own in p or p_s."
            )
