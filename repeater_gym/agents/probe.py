"""Play a copy of a model's environment, and hold each step against the rules of a slot."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from repeater_gym.agents.agent import Interface
from repeater_gym.agents.intake import layers
from repeater_gym.agents.workers import Pipe, has_workers
from repeater_gym.chain import Chain, flag_count
from repeater_gym.slot import actions, observations
from repeater_gym.slot.actions import write_mask
from repeater_gym.slot.dynamics import Parameters, advance, empty_states, parameters_of, restart
from repeater_gym.slot.links import links_of
from repeater_gym.support import checks
from repeater_gym.support.jit import kernel

STEPS = 4096  # shared among the single environments, though each takes at least `_LEAST_STEPS`
_LEAST_STEPS = 256
_STARTS = 2048
_STARTS_AT_ONCE = 64
_MOST_IDLE = 10**6

Choose = Callable[[np.ndarray], np.ndarray]  # from states to flags
Shown = Callable[[np.ndarray], np.ndarray]


class Changed(Exception):
    """Its arguments are what the environment does not pass through, and an example."""


@kernel
def play_slot(
    states: np.ndarray, flags: np.ndarray, chain: Parameters, rngs: np.ndarray, out: np.ndarray
) -> None:
    """`out` gets whether each delivered. Those begin again."""
    for i in range(len(states)):
        out[i] = advance(states[i], flags[i], chain, rngs[i])
        if out[i]:
            restart(states[i], chain.p, rngs[i])


@kernel
def _idles_to(
    word: np.uint64, state: np.ndarray, spare: np.ndarray, chain: Parameters, rng: np.ndarray
) -> bool:
    """Play slots that have nothing to decide. Returns whether they bring the stream to `word`."""
    for _ in range(_MOST_IDLE):
        write_mask(state, len(spare), spare)
        for flag in spare:
            if flag:
                return rng[0] == word
        if rng[0] == word:
            break
        if advance(state, spare, chain, rng):
            restart(state, chain.p, rng)
    return rng[0] == word


_parameters = lru_cache(maxsize=256)(parameters_of)


def after_slot(
    chain: Parameters, states: np.ndarray, flags: np.ndarray, rngs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The next states, and where a delivery came. `rngs` move on."""
    states, delivered = states.copy(), np.empty(len(states), bool)
    play_slot(states, np.ascontiguousarray(flags, np.int8), chain, rngs, delivered)
    return states, delivered


def states_met(chain: Chain, choose: Choose, most: int) -> np.ndarray:
    """Distinct states that a policy can reach, rare ones too, since all luck here is even."""
    real, generator = parameters_of(chain), np.random.default_rng(0)
    even = real._replace(p=np.where(real.p < 1, 0.6, 1), p_s=np.where(real.p_s < 1, 0.6, 1))
    met: dict[bytes, np.ndarray] = {}
    states = empty_states(max(min(most, 2**17 // chain.n), 1), chain.n)
    for _ in range(40):
        rngs = generator.integers(2**64, size=(len(states), 1), dtype=np.uint64)
        states = after_slot(even, states, choose(states), rngs)[0]
        deciding = states[actions.effective_flags(chain, states).any(axis=1)]
        met |= zip(map(bytes, observations.observe(chain, deciding)), deciding, strict=True)
        if len(met) >= 2 * len(states):
            break
    return generator.permutation(np.array([*met.values()] or states[:1]))[: len(states)]


def snapshots(envs: Any) -> list[layers.Snapshot]:
    """Of each of the chain's own environments within these, in the order of their lanes."""
    found = []
    for layer in layers.walk(envs):
        if layers.is_own(layer):
            found.append(layers.snapshot(layer))
        elif has_workers(layer):
            found += [one for p in layer.remotes if isinstance(p, Pipe) for one in p.snapshots]
    return found


@dataclass
class Probe:
    """`envs` is the copy, and `shown` turns the chain's observations into the model's."""

    envs: Any
    shown: Shown
    face: Interface
    masked: bool

    def run(self, choose: Choose) -> int:
        """Raises `Changed`, or returns how many steps passed."""
        generator, lanes = np.random.default_rng(0), self.envs.num_envs
        shape = (lanes, flag_count(self.face.chain))
        self.envs.seed(0)
        self._look(self.envs.reset())
        depth = max(STEPS // (len(snapshots(self.envs)) + lanes // 32), _LEAST_STEPS)
        for t in range(depth):
            waits = depth // 4 <= t < depth // 2  # for wrappers that act late in an episode
            self._step(generator.random(shape) < (0 if waits else 0.7))
        steps, count = depth * lanes, min(lanes, _STARTS_AT_ONCE)
        starts = states_met(self.face.chain, choose, _STARTS)
        chosen = choose(starts)
        for low in range(0, len(starts), count):
            which = np.minimum(low + np.arange(lanes), len(starts) - 1)
            options = [{"links": links_of(state)} for state in starts[which[:count]]]
            try:
                self.envs.set_options(options + [{}] * (lanes - count))
                seen = self.envs.reset()
            except Exception:  # a wrapper need not take options
                break
            self._look(seen)
            self._step(chosen[which])
            steps += lanes
        return steps

    def _look(self, seen: Any) -> None:
        """Note where the chains now are, and check what the model is shown of that."""
        found = snapshots(self.envs)
        if sum(len(one.states) for one in found) != self.envs.num_envs:
            raise TypeError("there is not one RepeaterChain-v0 inside it for each of its lanes")
        chains, _, *arrays = zip(*found, strict=True)
        self._chains = set(chains)
        self._states, self._rngs, self._ended = map(np.concatenate, arrays)
        wrong = self._differ(seen, self._states)
        self._refuse("observations", wrong, self._states, "it shows", seen)
        if self.masked:
            masks = np.reshape(self.envs.env_method("action_masks"), (len(wrong), -1)).astype(bool)
            ours = actions.maskable_masks(self.face.chain, self._states, self.face.action_mode)
            wrong = (masks != ours).any(axis=1)
            self._refuse("masks", wrong, self._states, "its mask is", masks.view(np.int8))

    def _differ(self, seen: Any, states: np.ndarray) -> np.ndarray:
        return ~(abs(self.shown(self.face.observe(states)) - seen) < 1e-7).all(axis=1)

    def _step(self, flags: np.ndarray) -> None:
        chains, states, rngs, agrees = self._chains, self._states, self._rngs, self._ended.copy()
        given = actions.in_mode(flags.astype(np.int8), self.face.action_mode)
        seen, _, done, infos = self.envs.step(given.copy())
        self._look(seen)
        ends = np.flatnonzero(done)
        last = [infos[i].get("terminal_observation") for i in ends]
        for chain in chains | self._chains:  # a curriculum may change p on the way
            rules, moved = _parameters(chain), rngs.copy()
            due, delivered = after_slot(rules, states, flags, moved)
            agrees |= (due == self._states).all(axis=(1, 2))
            for i, obs in zip(ends, last, strict=True):
                agrees[i] |= delivered[i] or obs is None or chains != self._chains
                agrees[i] = agrees[i] or not self._differ(obs, due[i : i + 1])[0]
            # No policy is asked where there is nothing to decide, so a wrapper may skip that.
            for i in np.flatnonzero(~agrees):
                if done[i]:
                    agrees[i] = not actions.effective_flags(chain, due[i : i + 1]).any()
                elif _idles_to(self._rngs[i, 0], due[i], flags[i].astype(np.int8), rules, moved[i]):
                    agrees[i] = np.array_equal(due[i], self._states[i])
        self._refuse("actions or slots", ~agrees, states, "it does not play one slot of", given)

    def _refuse(
        self, what: str, wrong: np.ndarray, states: np.ndarray, doing: str, values: np.ndarray
    ) -> None:
        if wrong.any():
            i = wrong.argmax()
            value = "the action " * (what.startswith("actions")) + checks.shown(values[i])
            raise Changed(
                what, f"with the links {checks.shown(links_of(states[i]))}, {doing} {value}"
            )
