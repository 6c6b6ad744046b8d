"""How `simulate` plays its episodes. Each has a random stream of its own, by its number."""

import threading
from typing import NamedTuple

import numpy as np

from repeater_gym.agents.agent import Agent, batch_limit, played_flags
from repeater_gym.agents.builtin.compiled import SWAP_ASAP, TABLE, Compiled, choose, compiled_for
from repeater_gym.chain import Chain, flag_count
from repeater_gym.simulation.skipping import skip, skips
from repeater_gym.slot.delays import advance, restart, states_and_delay
from repeater_gym.slot.dynamics import (
    STORAGE_TIME,
    AgeRules,
    Parameters,
    parameters_of,
)
from repeater_gym.slot.streams import start_stream
from repeater_gym.support.jit import allocating_kernel, kernel
from repeater_gym.support.progress import Progress
from repeater_gym.support.threads import in_threads, spans

MAX_SLOTS = 10**15
DEFAULT_STEPS = 1_000_000  # a step is a slot that is played, and not skipped

_NODE_STEPS_A_CALL = 2**23  # about a twentieth of a second, after which Ctrl-C gets its turn
_COMPILED_PATIENCE = 2**28  # in steps × nodes without a delivery, before giving up
_PATIENCE = 2**22
_LIFE = 256  # the episodes in a row that a continuing agent gets, so that its first matter little
_IDLE, _SPARE = -1, -2  # between episodes; in one that is past the number asked for


class Episodes(NamedTuple):
    """What is played, and each episode's results: its time (0 if unfinished) and storage time."""

    chain: Parameters
    flag_count: int
    max_slots: int
    max_steps: int
    skips: bool
    seed: np.uint64
    times: np.ndarray
    storage_time: np.ndarray
    delay: int | None


class EnvBatch(NamedTuple):
    """Episodes under way, a row for each: which is `playing`, and how many `slots` it has had."""

    states: np.ndarray
    rngs: np.ndarray
    playing: np.ndarray
    slots: np.ndarray


def _idle_envs(count: int, chain: Chain) -> EnvBatch:
    rngs, slots = np.zeros((count, 1), np.uint64), np.zeros(count, np.int64)
    return EnvBatch(states_and_delay(count, chain)[0], rngs, np.full(count, _IDLE), slots)


class Position(NamedTuple):
    """How far a thread has got: its `episode`, that one's `slot` and `step`, and all `steps`."""

    episode: int
    slot: int
    step: int
    steps: int


@kernel
def _play_steps(
    run: Episodes, policy: Compiled, own: tuple, at: Position, end: int, plain: bool
) -> Position:
    """`plain` promises the compiler the paper's ages, and no skipping, pairing or thresholds."""
    (state, rng, flags, p_next), (episode, slot, step, steps) = own, at
    cutoff, summed, ageing = run.chain.ages
    ages = AgeRules(cutoff, summed and not plain, ageing)
    played = Parameters(p_next, run.chain.p_s, ages)
    rule = min(max(policy.rule, SWAP_ASAP), TABLE) if plain else policy.rule
    policy = Compiled(rule, *policy[1:])
    for _ in range(_NODE_STEPS_A_CALL // len(state)):
        if slot == 0:
            start_stream(rng, run.seed, episode)
            restart(state, run.chain.p, rng, run.delay)
        known = choose(policy, state, rng, flags)
        assert known, "the solution lacks a state"
        slot += 1
        step = slot if plain else step + 1
        if run.skips and not plain:
            slot += skip(policy, state, flags, run.chain, rng, run.max_slots - slot, p_next)
        delivered = advance(state, flags, played, rng, run.delay)
        if delivered or slot == run.max_slots or step == run.max_steps:
            run.times[episode], run.storage_time[episode] = slot * delivered, state[0, STORAGE_TIME]
            episode, slot, step, steps = episode + 1, 0, 0, steps + step
            if episode == end:
                break
    return Position(episode, slot, step, steps)


@allocating_kernel
def _play_compiled(
    run: Episodes, policy: Compiled, kept: EnvBatch, at: Position, end: int
) -> Position:
    """Go on in one environment for a while, toward the episode `end`."""
    # Copies in this thread's own memory: threads that write to one cache line slow each other.
    state, rng = kept.states[0].copy(), kept.rngs[0].copy()
    own = state, rng, np.zeros(run.flag_count, np.int8), run.chain.p.copy()
    # The loop is a kernel of its own, where to read an array from a tuple counts no reference.
    ages = run.chain.ages
    if run.skips or ages.summed or not SWAP_ASAP <= policy.rule <= TABLE:
        at = _play_steps(run, policy, own, at, end, False)
    else:
        at = _play_steps(run, policy, own, at, end, True)
    for node in range(len(state)):
        for column in range(state.shape[1]):
            kept.states[0, node, column] = state[node, column]
    kept.rngs[0, 0] = rng[0]
    return at


@kernel
def _step_envs(run: Episodes, envs: EnvBatch, flags: np.ndarray, begun: int) -> tuple[int, int]:
    """Step each environment, and restart idle ones. Returns the episodes begun, and deliveries."""
    (states, rngs, playing, slots), deliveries = envs, 0
    for i in range(len(states)):
        if playing[i] != _IDLE:
            slots[i] += 1
            delivered = advance(states[i], flags[i], run.chain, rngs[i], run.delay)
            if delivered or slots[i] == min(run.max_slots, run.max_steps):
                if playing[i] != _SPARE:
                    run.times[playing[i]] = slots[i] * delivered
                    run.storage_time[playing[i]] = states[i, 0, STORAGE_TIME]
                    deliveries += delivered
                playing[i] = _IDLE
        if playing[i] == _IDLE:
            start_stream(rngs[i], run.seed, begun)
            restart(states[i], run.chain.p, rngs[i], run.delay)
            playing[i], slots[i] = begun if begun < len(run.times) else _SPARE, 0
            begun += begun < len(run.times)
    return begun, deliveries


class Run:
    """One simulation. It fills `times`, with 0 for an unfinished episode, and `storage_time`.

    An episode ends at the first of its `limits`: one of slots, and one of steps.
    """

    def __init__(
        self,
        chain: Chain,
        episodes: int,
        limits: tuple[int, int],
        generator: np.random.Generator,
        bar: Progress,
    ) -> None:
        self.times, self.storage_time = np.zeros(episodes, np.int64), np.zeros(episodes, np.int64)
        self.chain, self.steps = chain, 0
        self._max_slots, self._generator, self._bar = min(limits), generator, bar
        seed = generator.integers(2**64, dtype=np.uint64)
        self._episodes = Episodes(
            parameters_of(chain), flag_count(chain), *limits, skips(chain), seed,
            self.times, self.storage_time, states_and_delay(0, chain)[1],
        )  # fmt: skip

    def play_compiled(self, compiled: tuple, threads: int) -> bool:
        """Play a rule of the kernels' own, and count its `steps`. Returns whether it gave up."""
        chain, stop, episodes = self.chain, threading.Event(), len(self.times)
        policy, caller = compiled_for(chain, *compiled), threading.current_thread()

        def play(span: tuple[int, int]) -> Position:
            at, end, env = Position(span[0], 0, 0, 0), span[1], _idle_envs(1, chain)
            while at.episode < end and not stop.is_set():
                at = _play_compiled(self._episodes, policy, env, at, end)
                if threading.current_thread() is caller:
                    self._bar.update("Simulating", at.episode / episodes)
            return at

        # One thread plays until the first delivery, so that giving up depends on the seed alone.
        done = 0
        while done < episodes and not self.times[:done].any():
            if self.steps * chain.n >= _COMPILED_PATIENCE:
                return True
            at = play((done, min(2 * done + 1, episodes)))
            done, self.steps = at.episode, self.steps + at.steps
        size = min(max((episodes - done) // (16 * threads), 1), 2**16)
        pieces = [(done + low, done + high) for low, high in spans(episodes - done, size)]
        for at in in_threads(play, pieces, threads, stop):
            self.steps += at.steps
            self._bar.update("Simulating", at.episode / episodes)
        return False

    def play(self, agent: Agent) -> bool:
        """Play any agent, in many environments at once. Returns whether it gave up."""
        chain, episodes = self.chain, len(self.times)
        rows = min(
            -(-episodes // _LIFE) if agent.continuing else episodes, batch_limit(chain, agent)
        )
        states, _, playing, slots = envs = _idle_envs(rows, chain)
        flags = np.zeros((len(states), flag_count(chain)), np.int8)
        begun = waited = 0
        while waited < max(_PATIENCE // chain.n, 2 * self._max_slots):
            begun, deliveries = _step_envs(self._episodes, envs, flags, begun)
            busy = playing != _SPARE
            if not (count := int(np.count_nonzero(busy))):
                return False
            waited = 0 if deliveries else waited + count
            flags = played_flags(chain, agent, states, slots == 0, self._generator, busy)
            self._bar.update("Simulating", (begun - count) / episodes)
        return True
