"""What is to be solved or learnt: a repeater chain, and its objective."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from repeater_gym.fidelity import (
    SWAP_AGES,
    Noise,
    SecretKey,
    check_gives_key,
    checked_noise,
    key_bits,
    oldest_age_with_key,
)
from repeater_gym.support import checks

Probabilities = float | Sequence[float] | np.ndarray


@dataclass(frozen=True)
class Chain:
    """A chain of `n` nodes, 0 … n−1, of which 1 … n−2 are repeaters.

    Args:
        n: The number of nodes, both ends included.
        p: The probability that a segment generates a link in a slot: one number, or n−1.
        p_s: The probability that a swap succeeds: one number, or n−2.
        cutoff: Links this old are dropped at the end of a slot. `None` or infinity: never.
        discard: Whether the agent may also drop links.
        swap_age: A swapped link is as old as its oldest part ("max", the paper's rule), or as all
            its parts together ("sum"). With the second, a link's age tells its fidelity.
        objective: `None`, under which a delivery's reward is 1, or a `SecretKey`.

    `p` and `p_s` are kept as one float when all their values are equal, and else as a tuple.
    Numbers may also come as text, tensors or pandas objects.
    """

    n: int = 5
    p: Probabilities = 0.9
    p_s: Probabilities = 0.5
    cutoff: int | None = 2
    discard: bool = False
    swap_age: str = "max"
    objective: SecretKey | None = None

    def __post_init__(self) -> None:
        n = checks.nodes(self.n)
        checked = {
            "n": n,
            "p": _probabilities("p", self.p, n, n - 1, "segment"),
            "p_s": _probabilities("p_s", self.p_s, n, n - 2, "repeater"),
            "cutoff": _cutoff(self.cutoff),
            "discard": checks.switch("discard", checks.as_held(self.discard)),
            "swap_age": checks.one_of("swap_age", self.swap_age, SWAP_AGES),
            "objective": _objective(self.objective),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self.objective:
            _check_key_can_work(self, self.objective)

    @classmethod
    def for_key(
        cls,
        n: int = 5,
        p: Probabilities = 0.9,
        p_s: Probabilities = 0.5,
        *,
        f_new: float,
        tau: float,
        cutoff: int | None = None,
    ) -> "Chain":
        """The chain whose optimum is the most secret key that this hardware can give.

        It has summed ages and discards. Unless `cutoff` is given, that is the greatest age at
        which a delivery still gives key, so that no longer one can do better.
        """
        key, n = SecretKey(f_new, tau), checks.nodes(n)
        if key.tau == math.inf:
            raise ValueError(
                "tau is inf, so every delivery has the same key, and the fastest policy gives the "
                "most key. Give a finite tau, or solve a plain Chain with cutoff=None."
            )
        check_gives_key(key, n)
        if checks.as_held(cutoff) is None:
            advice = "Give a cutoff, or a smaller tau."
            longest = oldest_age_with_key(key, n)
            cutoff = checks.whole(
                "The oldest age that gives key", longest, 0, checks.MAX_CUTOFF, advice
            )
        return cls(n, p, p_s, cutoff, True, "sum", key)

    def __str__(self) -> str:
        text = f"n={self.n}, p={self.p}, p_s={self.p_s}, cutoff={self.cutoff}"
        text += ", discard=True" * self.discard + ", swap_age=sum" * (self.swap_age == "sum")
        return text + f", objective={self.objective}" * bool(self.objective)


def _probabilities(name: str, given: Any, n: int, count: int, part: str) -> Probabilities:
    given = checks.as_held(given)
    if isinstance(given, str | bytes) or not isinstance(given, Sequence):
        return checks.probability(name, given)
    if len(given) not in (1, count):
        raise ValueError(
            f"{name} has {len(given)} values, but a chain of {n} nodes has {count} "
            f"{part}{'s' * (count != 1)}. Give one value{f', or {count}' * (count > 1)}."
        )
    values = tuple(
        checks.probability(f"{name}[{k}]", checks.as_held(value)) for k, value in enumerate(given)
    )
    return values if len(set(values)) > 1 else max(values, default=1.0)


def _cutoff(given: Any) -> int | None:
    given = checks.as_held(given)
    if given is None or (checks.is_number(given) and given == math.inf):
        return None
    if not checks.is_whole(given) or given < 0:
        raise ValueError(
            f"cutoff is {checks.shown(given)}. Give a whole number of slots, 0 or more, "
            "or None for no cutoff."
        )
    return checks.whole("cutoff", given, 0, checks.MAX_CUTOFF, "Give a shorter one, or None.")


def _objective(given: Any) -> SecretKey | None:
    given = checks.as_held(given)
    if isinstance(given, Mapping) and set(given) == {"f_new", "tau"}:
        return SecretKey(**given)
    if given is not None and not isinstance(given, SecretKey):
        raise ValueError(
            f"objective is {checks.shown(given)}. Give SecretKey(f_new, tau), or None."
        )
    return given


def _check_key_can_work(chain: Chain, key: SecretKey) -> None:
    if not ages_are_summed(chain):
        lack = 'swap_age is "max"' if chain.swap_age == "max" else "cutoff is None"
        raise ValueError(
            f"objective is a SecretKey, but {lack}, so a link's age does not tell its fidelity. "
            'Give swap_age="sum" and a cutoff, as Chain.for_key does.'
        )
    check_gives_key(key, chain.n)


def checked_chain(chain: Any) -> Chain:
    if not isinstance(chain, Chain):
        raise TypeError(f"chain is {checks.shown(chain)}. Give a Chain, such as Chain({Chain()}).")
    return chain


def chain_from(chain: Chain | Mapping[str, Any] | None, fields: dict[str, Any]) -> Chain:
    """The chain that an environment's keywords describe: `chain=`, or its fields."""
    known = "n, p, p_s, cutoff, discard, swap_age and objective"
    if unknown := sorted(map(str, fields.keys() - Chain.__dataclass_fields__.keys())):
        # Python's own words, by which callers such as TorchRL know to try again without it.
        raise TypeError(
            f"The environment got an unexpected keyword argument {unknown[0]!r}. "
            f"A chain takes {known}."
        )
    if chain is None:
        return Chain(**fields)
    if fields:
        raise ValueError(f"Both chain and {', '.join(fields)} were given. Give one or the other.")
    if not isinstance(chain, Mapping):
        return checked_chain(chain)
    if unknown := sorted(map(str, chain.keys() - Chain.__dataclass_fields__.keys())):
        raise TypeError(f"chain has the key {unknown[0]!r}. A chain takes {known}.")
    return Chain(**chain)


def fields_of(chain: Chain) -> dict[str, Any]:
    """Plain data from which `Chain(**fields)` makes it again. Release 0.1's, if those suffice."""
    fields = asdict(chain)
    for name in ("swap_age", "objective"):
        if fields[name] == getattr(Chain, name):
            del fields[name]
    return fields


def ages_are_summed(chain: Chain) -> bool:
    """With no cutoff there are no ages, and the two rules are the same."""
    return chain.swap_age == "sum" and chain.cutoff is not None


def delivery_reward(chain: Chain, storage_time: Any) -> Any:
    """The reward of deliveries with this storage time, under the chain's objective."""
    return (
        key_bits(chain.objective, chain.n, storage_time)
        if chain.objective
        else np.ones(np.shape(storage_time))
    )


def flag_count(chain: Chain) -> int:
    """The bits of an action: one a repeater, then with discards one a segment."""
    return chain.n - 2 + (chain.n - 1) * chain.discard


def is_symmetric(chain: Chain) -> bool:
    """Whether the chain is its own mirror image."""
    p, p_s = np.atleast_1d(chain.p, chain.p_s)
    return np.array_equal(p, p[::-1]) and np.array_equal(p_s, p_s[::-1])


def check_same_states(what: str, made_for: Chain, chain: Chain) -> None:
    """Refuse something made for a chain that differs from `chain` in its states or actions."""
    for name in ("n", "cutoff", "discard", *["swap_age"] * (chain.cutoff is not None)):
        theirs, ours = getattr(made_for, name), getattr(chain, name)
        if theirs != ours:
            raise ValueError(
                f"{what} was made for {name}={theirs}, but the chain has {name}={ours}. "
                "It acts only on chains that differ from its own in p, p_s or objective."
            )


def noise_for(chain: Chain, f_new: Any, tau: Any) -> Noise:
    """The noise that is given, with the chain's objective filling in what is `None`."""
    own = vars(chain.objective) if chain.objective else {}
    return checked_noise(
        own.get("f_new") if f_new is None else f_new, own.get("tau") if tau is None else tau
    )
