"""A policy of thresholds: as the kernels run it, and as a person reads it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from repeater_gym.agents.agent import Agent
from repeater_gym.agents.builtin.compiled import THRESHOLDS, CompiledRule
from repeater_gym.agents.builtin.thresholds import LINKS, NO_TREE
from repeater_gym.agents.callables import StatePolicy
from repeater_gym.chain import Chain, ages_are_summed
from repeater_gym.exact.approximation.trees import Question
from repeater_gym.slot import actions
from repeater_gym.slot.dynamics import FREE
from repeater_gym.slot.keys import empty_table, insert_all, states_of_keys
from repeater_gym.slot.links import Links, links_of

Ranges = dict[Question, tuple[int, int]]  # the least and the greatest answer


@dataclass(frozen=True, eq=False)
class Rules:
    """Each of the `patterns` starts at its row in `roots` of `tree`: see `builtin.thresholds`."""

    patterns: np.ndarray
    roots: np.ndarray
    tree: np.ndarray

    def policy(self, chain: Chain) -> StatePolicy:
        insert_all(table := empty_table(len(self.patterns)), self.patterns, self.roots)
        ask = CompiledRule(chain, THRESHOLDS, table, self.tree)
        return StatePolicy(chain, Agent(ask, compiled=(THRESHOLDS, table, self.tree)))

    def paces(self, chain: Chain) -> np.ndarray:
        """For each row of the tree, the summed paces of the links that it asks about."""
        paces, ends = np.zeros(len(self.tree), np.int64), [*self.roots[1:], len(self.tree)]
        for links, root, end in zip(links_in(chain, self.patterns), self.roots, ends, strict=False):
            for left, right, _ in links:
                pace = chain.ageing[left] + chain.ageing[right] if chain.ageing else 1
                paces[root:end] += pace * (self.tree[root:end, LINKS] >> left & 1)
        return paces

    def table(self, chain: Chain, slot: float | None) -> tuple[list[str], list[list[str]]]:
        """A header, and a row for each range of ages. States with fewer links come first."""
        header = ["links", "ages_in_slots", *["ages_in_seconds"] * bool(slot), "swap"]
        rows, units = [], [None, slot][: 1 + bool(slot)]
        starts = [*zip(links_in(chain, self.patterns), self.roots.tolist(), strict=True)]
        if not starts and chain.n > 2:  # swap-asap, which needs no thresholds
            everywhere = ["any", *["any"] * len(units), "every node that holds two links"]
            rows.append(everywhere + [""] * chain.discard)
        for links, root in sorted(starts, key=lambda start: (len(start[0]), start[0])):
            for ranges, bits in self._leaves(chain, root):
                swaps, drops = actions.described(chain, links, bits)
                ages = [_ranges_text(chain, links, ranges, unit) for unit in units]
                rows.append([_named(links), *ages, " ".join(map(str, swaps))])
                rows[-1] += [_named(drops)] * chain.discard
        return header + ["drop"] * chain.discard, rows

    def _leaves(self, chain: Chain, root: int) -> Iterator[tuple[Ranges, int]]:
        cutoff = chain.cutoff or 0
        waiting: list[tuple[int, Ranges]] = [(root, {})]
        while waiting:
            row, ranges = waiting.pop()
            asked, less, limit, young, old = self.tree[row].tolist()
            if not asked:
                yield ranges, limit
                continue
            most = cutoff * asked.bit_count() if ages_are_summed(chain) else cutoff
            low, high = ranges.get((asked, less), (0 if less == FREE else -cutoff, most))
            for row, part in ((old, (max(low, limit + 1), high)), (young, (low, min(high, limit)))):
                if part[0] <= part[1]:
                    waiting.append((row, ranges | {(asked, less): part}))


SWAP_ASAP = Rules(np.zeros(0, np.int64), np.zeros(0, np.int64), NO_TREE)


def ageless(chain: Chain) -> Chain:
    """The chain with no cutoff, whose states' keys are the patterns."""
    return replace(chain, cutoff=None, swap_age="max", objective=None, ageing=None)


def links_in(chain: Chain, patterns: np.ndarray) -> list[Links]:
    return [*map(links_of, states_of_keys(ageless(chain), patterns))]


def _named(links: Links, between: str = " ") -> str:
    return between.join(f"({left}, {right})" for left, right, _ in links)


def _ranges_text(chain: Chain, links: Links, ranges: Ranges, slot: float | None) -> str:
    parts = []
    for (asked, less), ends in ranges.items():
        those = tuple(link for link in links if asked >> link[0] & 1)
        many = len(those) > 1 and not ages_are_summed(chain)
        name = f"oldest of {_named(those)}" if many else _named(those, " + ")
        name += "".join(f" - {_named((link,))}" for link in links if link[0] == less)
        low, high = (f"{age * slot:.7g}" if slot else age for age in ends)
        parts.append(f"{name}: {low} to {high}")
    return "; ".join(parts) or "any"
