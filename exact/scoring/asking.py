"""What a policy does in a batch of decision states, and where that leads."""

import numpy as np

from repeater_gym.agents.agent import Agent
from repeater_gym.chain import Chain, flag_count
from repeater_gym.exact import memory
from repeater_gym.exact.building import delayed
from repeater_gym.exact.building.states import size_of
from repeater_gym.exact.building.transitions import Rows, outcomes, split, stacked, starts_of
from repeater_gym.slot import actions, delays, wide_keys
from repeater_gym.slot.keys import states_of_keys
from repeater_gym.slot.links import Links, links_of
from repeater_gym.support.jit import kernel
from repeater_gym.support.threads import core_count, in_threads, spans

MAX_ENTRIES_UNSURE = 2**23  # where the chain's states would not all fit, the search stops here
BYTES_AN_ENTRY = 200
BATCH = 2**15
_LEAST_REPEATS = 1_000
_CHOICES_A_PIECE = 2**15


class Budget:
    """Counts the transitions that are stored, and ends the work well before memory runs out."""

    def __init__(self, chain: Chain) -> None:
        self.chain, self.spent, self.checked = chain, 0, 0
        self.states = size_of(chain).decision_states
        self.sure_to_fit = memory.fits(BYTES_AN_ENTRY * self.states)

    def expect(self, entries: int) -> None:
        if entries > MAX_ENTRIES_UNSURE and not self.sure_to_fit:
            raise memory.too_large(
                self.chain,
                f"its {self.states:.2g} decision states would take about "
                f"{memory.gib(BYTES_AN_ENTRY * self.states)}, and this policy has over "
                f"{MAX_ENTRIES_UNSURE:,} transitions among them",
            )

    def spend(self, entries: int) -> None:
        self.spent += entries
        self.expect(self.spent)
        if self.spent > 1.2 * self.checked:
            self.checked = self.spent
            memory.require(self.chain, 80 * self.spent, "the transitions of this policy")


class Asker:
    """Asks an agent about each state once, and at the end, a user's code once more."""

    def __init__(self, chain: Chain, agent: Agent, budget: Budget | delayed.Budget) -> None:
        self._outcomes = delayed.outcomes if chain.delay else outcomes
        self._states_of = wide_keys.states_of_keys if chain.delay else states_of_keys
        self._chain, self._agent, self._budget = chain, agent, budget
        self.batch = max(min(BATCH, 2**22 >> flag_count(chain)), 1) if agent.joint else BATCH
        self._answered: list[np.ndarray] = []

    def follow(self, keys: np.ndarray) -> tuple[Rows, Rows]:
        """Two rows for each decision state: to actions, and to slot states' keys or deliveries.

        The actions are those that the agent may take, less their idle bits.
        """
        effective, answers = self._ask(keys)
        if not self._agent.trusted:
            self._answered.append(self._flag_probabilities(effective, answers))
        choices = (self._by_action if self._agent.joint else self._by_flag)(effective, answers)
        after = self._after(keys.repeat(np.diff(choices.start), 0), choices.to)
        self._budget.spend(len(after.to))
        after.probability[:] *= choices.probability.repeat(np.diff(after.start))
        return choices, after._replace(start=after.start[choices.start])

    def check_repeatable(self, keys: np.ndarray) -> None:
        """Ask again about all that were followed, in another order, and many times if few."""
        if self._agent.trusted:
            return
        first = np.concatenate(self._answered)
        again = np.random.default_rng(0).permutation(max(len(keys), _LEAST_REPEATS)) % len(keys)
        for low, high in spans(len(again), self.batch):
            part = again[low:high]
            second = self._flag_probabilities(*self._ask(keys[part]))
            differs = abs(first[part] - second) > 1e-3
            if differs.any() and abs(first[part] - second).max() < 0.03:
                # Rounding varies by batch, and is coarse in 16 bits. Randomness varies by call.
                differs &= second != self._flag_probabilities(*self._ask(keys[part]))
            if differs.any():
                (links,) = links_of_keys(self._chain, keys[part[differs.any(axis=1)][:1]])
                raise ValueError(
                    f"policy answered the links {links} in two ways, so it cannot be "
                    "scored exactly. Give its probabilities with policies.stochastic, or pass "
                    "deterministic=True to model.predict. If it has a memory, give it as "
                    "policies.recurrent(f) to exact.estimate_gap or simulate."
                )

    def _after(self, keys: np.ndarray, bits: np.ndarray) -> Rows:
        """The outcomes of these choices. Many are listed in pieces, on all cores."""
        if len(bits) < 2 * _CHOICES_A_PIECE:
            return self._outcomes(self._chain, keys, bits)
        pieces = [slice(*span) for span in spans(len(bits), _CHOICES_A_PIECE)]
        parts = in_threads(
            lambda piece: self._outcomes(self._chain, keys[piece], bits[piece]),
            pieces,
            core_count(),
        )
        return stacked(list(parts))

    def _ask(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each state's effective flags, and an answer for each state that has any."""
        states = self._states_of(self._chain, keys)
        effective = actions.effective_flags(self._chain, states)
        open_ = effective.any(axis=1)
        return effective, self._agent.ask(states[open_]) if open_.any() else effective[open_]

    def _flag_probabilities(self, effective: np.ndarray, answers: np.ndarray) -> np.ndarray:
        if self._agent.joint and len(answers):
            every = np.arange(answers.shape[1])
            answers = answers @ actions.flags_of_bits(every, effective.shape[1]).astype(float)
        return _in_all_states(effective, answers, np.float32)

    def _by_action(self, effective: np.ndarray, answers: np.ndarray) -> Rows:
        masks = actions.bits_of_flags(effective)
        most = (1 << np.bitwise_count(masks).astype(np.int64)).sum()
        start, bits, out = np.zeros(len(masks) + 1, np.int64), np.empty(most, int), np.empty(most)
        answers = np.ascontiguousarray(answers, float)
        _merge_idle(masks, answers, np.zeros(answers.shape[1] + 1), start, bits, out)
        return Rows(start, bits[: start[-1]].astype(np.int32), out[: start[-1]].copy())

    def _by_flag(self, effective: np.ndarray, answers: np.ndarray) -> Rows:
        probabilities = _in_all_states(effective, answers, float)
        counts = 1 << np.count_nonzero((probabilities > 0) & (probabilities < 1), axis=1)
        self._budget.spend(int(counts.sum()) - len(counts))
        start = starts_of(counts)
        choices = Rows(start, np.empty(start[-1], np.int64), np.empty(start[-1]))
        _list_subsets(probabilities, *choices)
        return choices


def links_of_keys(chain: Chain, keys: np.ndarray) -> list[Links]:
    """Under a delay, the true links."""
    if chain.delay:
        return [*map(links_of, delays.true_links(wide_keys.states_of_keys(chain, keys)))]
    return [*map(links_of, states_of_keys(chain, keys))]


def _in_all_states(effective: np.ndarray, answers: np.ndarray, dtype: type) -> np.ndarray:
    """The probability of each flag in each state, which is 0 where the flag does nothing."""
    probabilities: np.ndarray = np.zeros(effective.shape, dtype)
    probabilities[effective.any(axis=1)] = answers
    return probabilities * effective


@kernel
def _merge_idle(
    masks: np.ndarray,
    answers: np.ndarray,
    merged: np.ndarray,
    start: np.ndarray,
    bits: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add up the probabilities of the actions that differ only outside a state's mask."""
    row = end = 0
    for i in range(len(masks)):
        if masks[i]:
            for action in range(answers.shape[1]):
                merged[action & masks[i]] += answers[row, action]
            row += 1
        else:
            merged[0] = 1.0
        action = 0
        while True:
            bits[end], out[end], merged[action] = action, merged[action], 0.0
            end += out[end] > 0
            action = (action - masks[i]) & masks[i]  # the next subset up, or 0 after the last
            if action == 0:
                break
        start[i + 1] = end


@kernel
def _list_subsets(
    probabilities: np.ndarray, start: np.ndarray, bits: np.ndarray, out: np.ndarray
) -> None:
    """From a probability for each flag to a probability for each action."""
    for i in range(len(probabilities)):
        at, count = start[i], 1
        bits[at], out[at] = 0, 1.0
        for flag in range(probabilities.shape[1]):
            probability = probabilities[i, flag]
            if probability > 0:
                shift = count if probability < 1 else 0
                for j in range(at, at + count):
                    bits[j + shift] = bits[j] | (1 << flag)
                if shift:
                    count = split(out[at:], count, 1 - probability, probability)
