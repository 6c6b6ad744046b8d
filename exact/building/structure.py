"""The MDP's structure: its states, and where each action may lead. It does not depend on p or p_s.

The actions are one stream of int32, the `moves`. Each action with r runs takes 1 + r + 2^r words:

    its bits · 16 + r,   each run's swapping nodes,   the slot state after each subset of the runs

No probability is stored: it is quicker to find it from the runs than to read it from memory.
"""

from dataclasses import dataclass

import numpy as np

from repeater_gym.chain import Chain, flag_count
from repeater_gym.exact import memory
from repeater_gym.exact.building.states import size_of, slot_keys
from repeater_gym.exact.building.transitions import (
    DELIVERED,
    generation,
    resolve,
    sweep_order,
    with_room,
)
from repeater_gym.slot.actions import effective_bits, write_flags
from repeater_gym.slot.dynamics import COLUMNS, enters_swap, has_expired, kernel_cutoff, starts_link
from repeater_gym.slot.keys import MISSING, field_width, index_table, look_up, mirrored_keys, unpack
from repeater_gym.support.jit import allocating_kernel, kernel
from repeater_gym.support.progress import Progress
from repeater_gym.support.threads import in_threads, spans

MAX_ACTION_BITS = 27
CACHE: memory.Cache["Structure"] = memory.Cache(2**30)

_WORDS_A_PIECE = 2**17
_BYTES_A_SLOT_STATE = 120  # these two cover a whole solve, and are fitted to its peak memory
_BYTES_A_DECISION_STATE = 110


@dataclass(frozen=True, eq=False)
class Structure:
    """Slot state s generates `decided[start[s]:start[s+1]]`. Decision d's moves are at `first[d]`.

    Slot states are in `sweep_order`, the empty one first. A decision state's
    first action is that of swap-asap. With `bunched`, a state stands for its mirror image too.
    """

    bunched: bool
    slots: np.ndarray
    free: np.ndarray
    start: np.ndarray
    decided: np.ndarray
    decisions: np.ndarray
    first: np.ndarray
    moves: np.ndarray

    def pieces(self, words: int) -> list[tuple[int, int]]:
        """Spans of decision states that have about so many words of moves."""
        return spans(len(self.decisions), max(1, words * len(self.decisions) // len(self.moves)))


@kernel
def action_at(moves: np.ndarray, at: int) -> int:
    return moves[at] >> 4


@kernel
def runs_at(moves: np.ndarray, at: int) -> int:
    return moves[at] & 15


@kernel
def words_for(runs: int) -> int:
    return 1 + runs + (1 << runs)


@kernel
def _droppable(state: np.ndarray, flags: np.ndarray, cutoff: int) -> int:
    """The discard bits that would change the outcome of these swaps."""
    repeaters, bits = len(state) - 2, 0
    for left in range(len(flags) - repeaters):
        lasting = starts_link(state, left) and not has_expired(state, left, cutoff)
        if lasting and not enters_swap(state, left, flags):
            bits |= 1 << (repeaters + left)
    return bits


@allocating_kernel
def _list_moves(
    decisions: np.ndarray, n: int, flag_count: int, cutoff: int, width: int, table: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    state, joined = np.empty((n, COLUMNS), np.int64), np.empty((n, COLUMNS), np.int64)
    flags, runs = np.empty(flag_count, np.int8), np.empty(n, np.int64)
    keys = np.empty(1 << (n // 2), np.int64)
    first, moves = np.empty(len(decisions), np.int64), np.empty(2 * _WORDS_A_PIECE, np.int32)
    at = 0
    for d in range(len(decisions)):
        first[d] = at
        unpack(decisions[d], width, state)
        ready = swaps = effective_bits(state, n - 2)
        drops = 0
        while True:
            write_flags(swaps | drops, flags)
            count = resolve(state, flags, cutoff, width, joined, runs, keys)
            if at + words_for(count) > len(moves):
                moves = with_room(moves, at + words_for(count))
            moves[at] = (swaps | drops) << 4 | count
            for run in range(count):
                moves[at + 1 + run] = runs[run]
            for j in range(1 << count):
                slot = DELIVERED if keys[j] < 0 else look_up(table, keys[j])
                assert keys[j] < 0 or slot != MISSING, "an action left the listed states"
                moves[at + 1 + count + j] = slot
            at += words_for(count)
            droppable = _droppable(state, flags, cutoff)
            drops = (drops - droppable) & droppable  # the next subset up, or 0 after the last
            if drops == 0:
                if swaps == 0:
                    break
                swaps = (swaps - 1) & ready  # the next subset down
    return first, moves[:at]


def solve_bytes(chain: Chain, bunched: bool) -> float:
    """About the peak memory of building the structure and solving on it."""
    size = size_of(chain)
    # With no cutoff, a decision state follows from many slot states.
    pairs = size.decision_states * (1.4 ** (chain.n - 1) / 2 + 1 if chain.cutoff is None else 1)
    total = _BYTES_A_SLOT_STATE * size.slot_states + _BYTES_A_DECISION_STATE * pairs
    total += 4 * 2.15 * size.outcomes  # the moves have about two words for each
    return total / 2 if bunched and chain.cutoff != 0 else total


def structure_of(chain: Chain, bunched: bool, threads: int, progress: Progress) -> Structure:
    key = (chain.n, chain.cutoff, chain.discard, bunched)
    if (found := CACHE.get(key)) is None:
        needed = solve_bytes(chain, bunched)
        if not memory.fits(needed):
            CACHE.clear()
        memory.require(chain, needed, f"its {size_of(chain).decision_states:.2g} decision states")
        if flag_count(chain) > MAX_ACTION_BITS:
            raise memory.too_large(chain, f"it has over 2^{MAX_ACTION_BITS} actions")
        found = _build(chain, bunched, threads, progress)
        CACHE.put(key, found, sum(getattr(part, "nbytes", 0) for part in vars(found).values()))
    return found


def _build(chain: Chain, bunched: bool, threads: int, progress: Progress) -> Structure:
    slots, table = _slot_states(chain, bunched)
    start, decisions, free = generation(chain, slots)
    if chain.cutoff is None:
        if bunched:
            decisions = np.minimum(decisions, mirrored_keys(chain, decisions))
        decisions, decided = np.unique(decisions, return_inverse=True)
    else:  # ages tell which links are new, so each decision state follows from one slot state
        decided = np.arange(len(decisions))

    def list_moves(span: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
        shape = chain.n, flag_count(chain), kernel_cutoff(chain), field_width(chain)
        return _list_moves(decisions[span[0] : span[1]], *shape, table)

    size = size_of(chain)
    words = int(2 * size.outcomes * len(decisions) / size.decision_states)
    pieces = spans(len(decisions), max(1, _WORDS_A_PIECE * len(decisions) // words))
    first, moves, end = np.empty(len(decisions) + 1, np.int64), np.empty(words, np.int32), 0
    for (low, high), (firsts, part) in zip(
        pieces, in_threads(list_moves, pieces, threads), strict=True
    ):
        if end + len(part) > len(moves):
            moves.resize(end + end // 16 + len(part), refcheck=False)
        first[low:high] = end + firsts
        moves[end : end + len(part)] = part
        end += len(part)
        progress.update("Building the MDP", high / len(decisions))
    first[-1] = end
    moves.resize(end, refcheck=False)
    return Structure(bunched, slots, free, start, decided.astype(np.int32), decisions, first, moves)


def _slot_states(chain: Chain, bunched: bool) -> tuple[np.ndarray, np.ndarray]:
    """The slot states, and a table from every key, mirrored ones too, to its index."""
    slots = slot_keys(chain)
    if not bunched:
        slots = slots[sweep_order(chain, slots)]
        return slots, index_table(slots)
    mirrors = mirrored_keys(chain, slots)
    kept = np.flatnonzero(slots <= mirrors)
    kept = kept[sweep_order(chain, slots[kept])]
    return slots[kept], index_table(slots[kept], mirrors[kept])
