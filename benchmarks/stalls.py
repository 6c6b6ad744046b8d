"""What makes the sparse tasks hard: `python benchmarks/stalls.py`.

It uses the solver to take the learning problem apart. Nothing here trains an agent.
"""

import numpy as np
from rich.console import Console
from rich.table import Table

from repeater_gym import Chain, exact, policies


def action_values(mdp: exact.MDP, gamma: float) -> np.ndarray:
    """Each choice's discounted deliveries in the continuing task, less those of the empty chain."""
    value = np.zeros(mdp.generation.shape[0])
    for _ in range(500):
        q = mdp.delivery + gamma * (mdp.outcomes @ value)
        value = mdp.generation @ np.maximum.reduceat(q, mdp.first_choice[:-1])
        value -= value[0]
    return q


def greedy_gap(mdp: exact.MDP, q: np.ndarray) -> float:
    bounds = zip(mdp.first_choice, mdp.first_choice[1:], strict=False)
    best = [int(mdp.actions[low + q[low:high].argmax()]) for low, high in bounds]
    table = dict(zip(mdp.decision_states, best, strict=True))

    def rule(links: tuple) -> list[int]:
        return [k for k in range(1, mdp.chain.n - 1) if table[links] >> (k - 1) & 1]

    return exact.score(mdp.chain, policies.from_rule(mdp.chain, rule)).gap


def main() -> None:
    chains = {
        "nested-5": Chain(5, 0.9, 0.5, 2),
        "patient-5": Chain(5, 0.3, 1, 2),
        "sparse-5": Chain(5, 0.3, 0.5, 2),
        "sparse-6": Chain(6, 0.3, 0.5, 2),
    }
    mdps = [exact.mdp(chain) for chain in chains.values()]
    table = Table("Gap of the greedy policy of", *chains)
    for gamma in (0.9, 0.95, 0.99):
        gaps = (greedy_gap(mdp, action_values(mdp, gamma)) for mdp in mdps)
        table.add_row(f"exact values, discounted by {gamma}", *(f"{gap:.2%}" for gap in gaps))
    generator = np.random.default_rng(0)
    for error in (0.01, 0.003, 0.001):
        row = []
        for mdp in mdps:
            q = action_values(mdp, 1)
            noisy = (q + generator.normal(0, error, len(q)) for _ in range(9))
            row.append(f"{np.median([greedy_gap(mdp, values) for values in noisy]):.2%}")
        table.add_row(f"undiscounted values ± {error}", *row)
    Console().print(table)


if __name__ == "__main__":
    main()
