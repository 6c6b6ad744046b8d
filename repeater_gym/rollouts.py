"""How `simulate` plays its episodes. Each has a random stream of its own, by its number."""

import threading

import numpy as np

from . import actions, rules
from .agents import Agent, sampled_flags
from .chain import Chain, flag_count, hardware
from .dynamics import WEAR, advance, copy_into, empty_states, restart
from .jit import allocating_kernel, kernel
from .keys import field_width
from .progress import Progress
from .streams import start_stream
from .threads import in_threads, spans

_NODE_SLOTS_A_CALL = 2**23  # about a twentieth of a second, after which Ctrl-C gets its turn
_COMPILED_PATIENCE = 2**28  # in slots × nodes without a delivery, before giving up
_PATIENCE = 2**22
_LANES = 1024
_IDLE = -1


@allocating_kernel
def _play_rule(
    rule: int,
    table: np.ndarray,
    width: int,
    p: np.ndarray,
    p_s: np.ndarray,
    cutoff: int,
    max_slots: int,
    seed: np.uint64,
    kept_state: np.ndarray,
    kept_rng: np.ndarray,
    count: int,
    episode: int,
    slot: int,
    times: np.ndarray,
    wear: np.ndarray,
) -> tuple[int, int]:
    """Go on from this episode and slot for a while. Returns where it stopped."""
    # Copies in this thread's own memory: threads that write to one cache line slow each other.
    state, rng, flags = kept_state.copy(), kept_rng.copy(), np.zeros(count, np.int8)
    for _ in range(_NODE_SLOTS_A_CALL // len(state)):
        if slot == 0:
            start_stream(rng, seed, episode)
            restart(state, p, rng)
        known = rules.choose(rule, table, width, state, rng, flags)
        assert known, "the solution lacks a state"
        slot += 1
        delivered = advance(state, flags, p, p_s, cutoff, rng)
        if delivered or slot == max_slots:
            times[episode], wear[episode] = slot * delivered, state[0, WEAR]
            episode, slot = episode + 1, 0
            if episode == len(times):
                break
    copy_into(kept_state, state)
    kept_rng[0] = rng[0]
    return episode, slot


@kernel
def _play_lanes(
    states: np.ndarray,
    flags: np.ndarray,
    p: np.ndarray,
    p_s: np.ndarray,
    cutoff: int,
    max_slots: int,
    seed: np.uint64,
    rngs: np.ndarray,
    playing: np.ndarray,
    slots: np.ndarray,
    begun: int,
    times: np.ndarray,
    wear: np.ndarray,
) -> tuple[int, int]:
    """Play a slot in each lane, and fill idle ones. Returns the episodes begun, and deliveries."""
    deliveries = 0
    for lane in range(len(states)):
        if playing[lane] != _IDLE:
            slots[lane] += 1
            delivered = advance(states[lane], flags[lane], p, p_s, cutoff, rngs[lane])
            if delivered or slots[lane] == max_slots:
                times[playing[lane]] = slots[lane] * delivered
                wear[playing[lane]] = states[lane, 0, WEAR]
                playing[lane] = _IDLE
                deliveries += delivered
        if playing[lane] == _IDLE:
            start_stream(rngs[lane], seed, begun)
            restart(states[lane], p, rngs[lane])
            if begun < len(times):
                playing[lane], slots[lane] = begun, 0
                begun += 1
    return begun, deliveries


class Run:
    """One simulation. It fills `times`, with 0 for an unfinished episode, and `wear`."""

    def __init__(
        self,
        chain: Chain,
        episodes: int,
        max_slots: int,
        generator: np.random.Generator,
        bar: Progress,
    ) -> None:
        self.times, self.wear = np.zeros(episodes, np.int64), np.zeros(episodes, np.int64)
        self._chain, self._max_slots, self._generator, self._bar = chain, max_slots, generator, bar
        self._seed = generator.integers(2**64, dtype=np.uint64)

    def play_compiled(self, rule: int, table: np.ndarray, threads: int) -> bool:
        """Play a rule of the kernels' own. Returns whether it gave up."""
        chain, stop = self._chain, threading.Event()
        fixed = (rule, table, field_width(chain), *hardware(chain), self._max_slots, self._seed)

        def play(span: tuple[int, int]) -> int:
            (episode, end), slot = span, 0
            state, rng = empty_states(1, chain.n)[0], np.zeros(1, np.uint64)
            while episode < end and not stop.is_set():
                episode, slot = _play_rule(
                    *fixed,
                    state,
                    rng,
                    flag_count(chain),
                    episode,
                    slot,
                    self.times[:end],
                    self.wear,
                )
            return end

        # One thread plays until the first delivery, so that giving up depends on the seed alone.
        episodes, done = len(self.times), 0
        while done < episodes and not self.times[:done].any():
            if done * self._max_slots * chain.n >= _COMPILED_PATIENCE:
                return True
            done = play((done, min(2 * done + 1, episodes)))
        size = min(max((episodes - done) // (16 * threads), 1), 2**16)
        pieces = [(done + low, done + high) for low, high in spans(episodes - done, size)]
        for end in in_threads(play, pieces, threads, stop):
            self._bar.update("Simulating", end / episodes)
        return False

    def play(self, agent: Agent) -> bool:
        """Play any agent, in many lanes at once. Returns whether it gave up."""
        chain, episodes = self._chain, len(self.times)
        lanes = min(episodes, _LANES, max(2**22 >> flag_count(chain), 1) if agent.joint else _LANES)
        states, rngs = empty_states(lanes, chain.n), np.zeros((lanes, 1), np.uint64)
        playing, slots = np.full(lanes, _IDLE), np.zeros(lanes, np.int64)
        flags = np.zeros((lanes, flag_count(chain)), np.int8)
        fixed = (*hardware(chain), self._max_slots, self._seed, rngs, playing, slots)
        begun = waited = 0
        while waited < max(_PATIENCE // chain.n, 2 * self._max_slots):
            begun, deliveries = _play_lanes(states, flags, *fixed, begun, self.times, self.wear)
            busy = playing != _IDLE
            if not (count := int(np.count_nonzero(busy))):
                return False
            waited = 0 if deliveries else waited + count
            if agent.ask_with_memory:
                flags = agent.ask_with_memory(states, slots == 0)
            elif (asked := busy & actions.effective_flags(chain, states).any(axis=1)).any():
                answers = agent.ask(states[asked])
                flags[asked] = sampled_flags(answers, agent.joint, flags.shape[1], self._generator)
            self._bar.update("Simulating", (begun - count) / episodes)
        return True
