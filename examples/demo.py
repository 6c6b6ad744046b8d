"""`make demo`: the paper's five-node chain, its optimum, and two agents trained now."""

import sys

from rich import box
from rich.console import Console
from rich.table import Table

from repeater_gym import Chain, baselines, exact

chain = Chain(n=5, p=0.9, p_s=0.5, cutoff=2)
print(f"Solving {chain}. The first run also compiles the kernels.", file=sys.stderr)
best = exact.solve(chain)

scores = {"swap-asap": exact.score(chain, "swap-asap")}
for algorithm in ("PPO", "DQN"):
    print(f"Training {algorithm} ...", file=sys.stderr)
    scores[algorithm] = exact.score(chain, baselines.train(algorithm, chain))

table = Table("policy", "delivery time", "gap to the optimum", box=box.SIMPLE_HEAD)
table.columns[1].justify = table.columns[2].justify = "right"
table.add_row("optimal", f"{best.delivery_time:.4f}", f"proven to ± {best.error_bound:.0e}")
for name, score in scores.items():
    table.add_row(name, f"{score.delivery_time:.4f}", f"{score.gap:.3%}")
Console().print(table)
