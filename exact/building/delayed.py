"""The two halves of a slot under a delay, with every outcome listed. Keys are `wide_keys`.

It matters which swap of a run fails, since each sends its own news. So an action has an outcome for
each subset of its swaps.
"""

import numpy as np

from repeater_gym.chain import Chain
from repeater_gym.exact import memory
from repeater_gym.exact.building.states import size_of
from repeater_gym.exact.building.transitions import DELIVERED, Rows, split, starts_of
from repeater_gym.slot import delays
from repeater_gym.slot.dynamics import AGE, Parameters, can_generate, parameters_of
from repeater_gym.slot.keys import fits_in_key
from repeater_gym.slot.wide_keys import Layout, WideNumbering, layout_of, pack, unpack
from repeater_gym.support.errors import TooLargeError
from repeater_gym.support.jit import kernel

MAX_TRANSITIONS = 2**25
_BYTES_A_TRANSITION = 100


def _transitions_a_state(chain: Chain) -> float:
    """For each state of the chain with no delay. It is fitted to lie just under measured counts."""
    cutoff = chain.cutoff or 0
    lag = min(chain.delay, cutoff, chain.n)
    growth = 2.2 ** min(chain.n - 3, 40) * lag ** (1.2 if cutoff < 4 else 1.9)
    return max(6 * growth * min(cutoff / 3, 1) ** 1.4, 1)


class Budget:
    """No formula gives the number of states, so a search counts its transitions up to a limit.

    Most chains that would pass it are refused at once, from the size of the chain with no delay.
    """

    def __init__(self, chain: Chain, every_action: bool) -> None:
        self._chain, self._spent, self._checked = chain, 0, 0
        self.states = size_of(chain).decision_states if fits_in_key(chain) else np.inf
        self.expect(self.states * (_transitions_a_state(chain) if every_action else 1))

    def expect(self, transitions: float) -> None:
        if transitions > MAX_TRANSITIONS:
            raise TooLargeError(
                f"The chain with n={self._chain.n}, cutoff={self._chain.cutoff} and delay="
                f"{self._chain.delay} is too large for an exact answer: the limit is about "
                f"{MAX_TRANSITIONS:,} transitions. Give a smaller n, cutoff or delay, or estimate "
                "a team's time with `simulate`."
            )

    def spend(self, transitions: int) -> None:
        self._spent += transitions
        self.expect(self._spent)
        if self._spent > 1.2 * self._checked:
            self._checked = self._spent
            memory.require(self._chain, _BYTES_A_TRANSITION * self._spent, "its transitions")


def numberings(chain: Chain) -> tuple[WideNumbering, WideNumbering]:
    """For slot states, of which the empty chain is the first, and for decision states."""
    empty = np.zeros((1, len(layout_of(chain).cells)), np.int64)
    return WideNumbering(empty), WideNumbering(empty[:0])


@kernel
def _copy(target: np.ndarray, flat: np.ndarray) -> None:
    for i in range(len(flat)):
        target[i] = flat[i]


@kernel
def _trials(bits: int, success: np.ndarray, out: np.ndarray) -> int:
    """The outcomes' probabilities, for the trials in `bits`. Returns those that may fail."""
    out[0], count, unsure = 1.0, 1, 0
    for k in range(len(success)):
        if (bits >> k) & 1 and success[k] < 1:
            count, unsure = split(out, count, 1 - success[k], success[k]), unsure | 1 << k
    return unsure


@kernel
def _free_segments(keys: np.ndarray, layout: Layout, work: tuple, free: np.ndarray) -> None:
    (state, _), (flat, _) = work
    for i in range(len(keys)):
        unpack(keys[i], layout, flat)
        free[i] = 0
        for k in range(len(state) - 1):
            free[i] |= can_generate(state, k) << k


@kernel
def _generate(
    keys: np.ndarray, free: np.ndarray, chain: Parameters, layout: Layout, work: tuple, out: Rows
) -> None:
    (state, after), (flat, flat_after) = work
    for i in range(len(keys)):
        unpack(keys[i], layout, flat)
        delays.grow_older(state, chain.ages)
        unsure, failed = _trials(free[i], chain.p, out.probability[out.start[i] :]), 0
        for j in range(out.start[i + 1] - 1, out.start[i] - 1, -1):
            _copy(flat_after, flat)
            for k in range(len(state) - 1):
                delays.generate(after, k, not (failed >> k) & 1)
            delays.hear(after)
            pack(flat_after, layout, out.to[j])
            failed = (failed - unsure) & unsure  # the next subset


@kernel
def _swap(
    keys: np.ndarray,
    bits: np.ndarray,
    chain: Parameters,
    delay: int,
    layout: Layout,
    work: tuple,
    out: Rows,
) -> None:
    (state, after), (flat, flat_after) = work
    for i in range(len(keys)):
        unpack(keys[i], layout, flat)
        unsure, failed = _trials(bits[i], chain.p_s, out.probability[out.start[i] :]), 0
        for j in range(out.start[i + 1] - 1, out.start[i] - 1, -1):
            _copy(flat_after, flat)
            for k in range(len(state) - 2):
                if (bits[i] >> k) & 1:
                    delays.swap(after, k + 1, not (failed >> k) & 1, chain.ages, delay)
            if delays.delivers(after, chain.ages):
                out.to[j, 0] = DELIVERED - chain.ages.summed * after[0, delays.LINKS + AGE]
            else:
                delays.cut_off(after, chain.ages)
                pack(flat_after, layout, out.to[j])
            failed = (failed - unsure) & unsure


def _work_space(chain: Chain) -> tuple:
    """Two states, and the same two flat."""
    states = delays.empty_states(2, chain)
    return tuple(states), tuple(states.reshape(2, -1))


def _rows_for(bits: np.ndarray, success: np.ndarray, layout: Layout) -> Rows:
    unsure = sum(1 << int(k) for k in np.flatnonzero(success < 1))
    start = starts_of(1 << np.bitwise_count(bits & unsure).astype(np.int64))
    return Rows(start, np.zeros((start[-1], len(layout.cells)), np.int64), np.empty(start[-1]))


def generation(chain: Chain, slots: np.ndarray) -> Rows:
    """A row for each slot state, which leads to decision states' keys."""
    layout, work, free = layout_of(chain), _work_space(chain), np.empty(len(slots), np.int64)
    _free_segments(slots, layout, work, free)
    rows = _rows_for(free, (parameters := parameters_of(chain)).p, layout)
    _generate(slots, free, parameters, layout, work, rows)
    return rows


def outcomes(chain: Chain, decisions: np.ndarray, bits: np.ndarray) -> Rows:
    """A row for each decision state and action, which leads to slot states' keys or deliveries.

    The actions name ready nodes alone.
    """
    layout, parameters, bits = layout_of(chain), parameters_of(chain), bits.astype(np.int64)
    rows = _rows_for(bits, parameters.p_s, layout)
    _swap(decisions, bits, parameters, delays.delay_of(chain), layout, _work_space(chain), rows)
    return rows
