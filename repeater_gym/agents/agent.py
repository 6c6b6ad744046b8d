"""The one form into which scoring and simulation turn every kind of policy."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from repeater_gym.chain import Chain, flag_count
from repeater_gym.slot import actions, observations
from repeater_gym.support import checks

Ask = Callable[[np.ndarray], np.ndarray]
AskWithMemory = Callable[[np.ndarray, np.ndarray, np.random.Generator], np.ndarray]

_BATCH_SIZE = 1024
_BATCH_NUMBERS = 2**22


@dataclass(frozen=True)
class Agent:
    """A policy on one chain, asked about a batch of states at a time.

    Attributes:
        ask: From states to a row for each: a probability for each flag (0 or 1, if the policy is
            deterministic), or with `joint` a probability for each Discrete action.
        joint: Whether a row is one distribution over all actions, or has independent flags.
        trusted: False for users' code, which might answer one state in two ways.
        compiled: The rule and table with which kernels can run it without calling Python.
        ask_with_memory: For a recurrent agent, in place of `ask`. In each slot it takes the states
            of all the simulated chains, which of them begin an episode, and the random generator.
        assumptions: What could not be checked, as sentences.
        doubt: A warning for its user, if the evidence cannot tell that this is their policy.
        continuing: Whether its memory outlasts a delivery.
        local: Whether each node goes by its own qubits alone, so that it acts under any delay.
    """

    ask: Ask
    joint: bool = False
    trusted: bool = True
    compiled: tuple[Any, ...] | None = None
    ask_with_memory: AskWithMemory | None = None
    assumptions: tuple[str, ...] = ()
    doubt: str = ""
    continuing: bool = False
    local: bool = False


@dataclass(frozen=True)
class Interface:
    """The kind of observation that a policy takes on a chain, and the kind of action it gives."""

    chain: Chain
    action_mode: str
    observation: str

    def observe(self, states: np.ndarray) -> np.ndarray:
        return observations.observe(self.chain, states, self.observation)

    def flags(self, answers: Any, rows: int) -> np.ndarray:
        actions.space(self.chain, self.action_mode)  # refuses a mode that the chain cannot have
        return actions.checked_flags(answers, rows, flag_count(self.chain), self.action_mode)


def interface_for(chain: Chain, action_mode: str | None, observation: str | None) -> Interface:
    mode = "discrete" if action_mode is None else action_mode
    kind = "qubits" if observation is None else observation
    return Interface(
        chain,
        checks.one_of("action_mode", mode, actions.MODES),
        checks.one_of("observation", kind, observations.KINDS),
    )


def refuse_recurrent(states: np.ndarray) -> NoReturn:
    """The `ask` of an agent with a memory."""
    raise ValueError(
        "policy is recurrent. Its action depends on more than the state, so it cannot be scored "
        "exactly. Use exact.estimate_gap(chain, policy), which is evaluate --by-play, or simulate."
    )


def batch_limit(chain: Chain, agent: Agent) -> int:
    """The most chains in which an agent plays at once."""
    return _rows_of(2 ** flag_count(chain)) if agent.joint else _BATCH_SIZE


def _rows_of(width: int) -> int:
    return min(max(_BATCH_NUMBERS >> (width - 1).bit_length(), 1), _BATCH_SIZE)


def in_few_shapes(ask: Ask, width: int) -> Ask:
    """`ask`, on batches of just four sizes, since a jitted function compiles anew for each.

    A batch is split, or padded with its own rows. A row takes about `width` numbers.
    """
    most = _rows_of(width)
    sizes = most >> 6, most >> 4, most >> 2, most

    def padded(rows: np.ndarray) -> np.ndarray:
        size = next(size for size in sizes if size >= len(rows))
        return ask(rows.take(np.arange(size) % len(rows), axis=0))[: len(rows)]

    return lambda rows: np.concatenate(
        [padded(rows[low : low + most]) for low in range(0, len(rows), most)]
    )


def played_flags(
    chain: Chain,
    agent: Agent,
    states: np.ndarray,
    starts: np.ndarray,
    generator: np.random.Generator,
    wanted: np.ndarray | bool = True,
) -> np.ndarray:
    """One slot's actions. With no memory, it is asked just where a choice is open and `wanted`."""
    if agent.ask_with_memory:
        return agent.ask_with_memory(states, starts, generator)
    flags = np.zeros((len(states), count := flag_count(chain)), np.int8)
    if (asked := wanted & actions.effective_flags(chain, states).any(axis=1)).any():
        flags[asked] = sampled_flags(agent.ask(states[asked]), agent.joint, count, generator)
    return flags


def sampled_flags(
    probabilities: np.ndarray, joint: bool, count: int, generator: np.random.Generator
) -> np.ndarray:
    """An action, as flags, sampled from each row of probabilities that `Agent.ask` gave."""
    if joint:
        totals = probabilities.cumsum(axis=1)
        draws = generator.random((len(probabilities), 1)) * totals[:, -1:]
        return actions.flags_of_bits((totals <= draws).sum(axis=1), count)
    if probabilities.dtype.kind == "f":
        return (generator.random(probabilities.shape) < probabilities).view(np.int8)
    return probabilities


def explored(best: np.ndarray, count: int, rate: float) -> np.ndarray:
    """The ε-greedy probabilities of `count` actions, where `best` is greedy and ε is `rate`."""
    probabilities = np.full((len(best), count), rate / count)
    probabilities[np.arange(len(best)), best] += 1 - rate
    return probabilities


def as_array(answer: Any) -> np.ndarray:
    """A user's numbers for NumPy, which has no bfloat16 and takes no tensor with a gradient."""
    if hasattr(answer, "detach"):
        answer = answer.detach().cpu()
        answer = answer.double() if answer.is_floating_point() else answer
    return np.asarray(answer, float if "float" in str(getattr(answer, "dtype", "")) else None)


def checked_probabilities(answer: Any, shape: tuple[int, int], joint: bool) -> np.ndarray:
    kind = str(getattr(answer, "dtype", ""))
    rounding = 2e-2 if "bfloat16" in kind else 3e-3 if "float16" in kind else 1e-4
    probabilities = np.asarray(as_array(answer), float)
    if probabilities.shape != shape:
        raise ValueError(
            f"The stochastic policy returned shape {probabilities.shape}. Return {shape}: for each "
            f"observation, a probability for each {'action' if joint else 'flag'}."
        )
    valid = ((probabilities >= 0) & (probabilities <= 1 + 1e-6)).all(axis=1)
    if joint:
        valid &= abs(probabilities.sum(axis=1) - 1) < rounding
    if not valid.all():
        raise ValueError(
            f"The stochastic policy returned the row {checks.shown(probabilities[~valid][0])}. "
            f"Return probabilities from 0 to 1{' that add up to 1' * joint}."
        )
    if joint:
        return probabilities / probabilities.sum(axis=1, keepdims=True)
    return np.minimum(probabilities, 1)
