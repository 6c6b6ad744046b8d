"""How often the proven rate lies within an estimate's `uncertainty`, on random chains.

    python benchmarks/uncertainty.py {optimum,swap-asap} [--chains 300] [--seed 1] [--record FILE]

A chain takes about three seconds of one core. FILE gets a line for each, and a run resumes from it.
The constants in `extrapolation.py` were tuned on seeds 0 and 2. It fails if coverage is under 99%.
"""

import argparse
import json
import math
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from repeater_gym import Chain, Noise, exact
from repeater_gym.drawing.formatting import table

# By n: its share of the chains, its cutoffs, and the choices of `max_cutoff`.
SIZES = {
    3: (0.55, (30, 400), (8, 12, 16, 24, 24, 32, 48)),
    4: (0.38, (30, 80), (8, 12, 16, 24, 24, 32)),
    5: (0.07, (18, 26), (8, 12, 16)),
}
SWAP_ASAP_SIZES = {3: (0.6, (70, 400), (64,)), 4: (0.4, (70, 100), (64,))}


def log_uniform(rng: np.random.Generator, low: float, high: float, size: int | None = None):
    return np.exp(rng.uniform(math.log(low), math.log(high), size))


def random_chain(rng: np.random.Generator, sizes: dict) -> tuple[Chain, int]:
    """A chain whose segments have p × cutoff from 0.5 to 50, and a `max_cutoff` for it."""
    n = int(rng.choice([*sizes], p=[size[0] for size in sizes.values()]))
    cutoff = round(log_uniform(rng, *sizes[n][1]))
    most = int(rng.choice([one for one in sizes[n][2] if 1.5 * one <= cutoff] or sizes[n][2]))
    tries, p_s = log_uniform(rng, 0.5, 50), rng.uniform(0.3, 1)
    if spread := rng.choice([0, 2, 5]):
        tries = np.clip(tries * log_uniform(rng, 1 / spread, spread, n - 1), 0.5, 50)
        p_s = rng.uniform(0.3, 1, n - 2)
    p = np.minimum(tries / cutoff, 0.95)
    if rng.random() < 0.4:
        return Chain(n, p, p_s, cutoff, rng.random() < 0.5, str(rng.choice(["max", "sum"]))), most
    # The memory that makes this cutoff the last age with key, or now and then a better one.
    f_new = min(rng.uniform(0.975, 1.005), 1)
    tau = 1e4 * (cutoff + 0.5) / Chain.for_key(n, f_new=f_new, tau=1e4).cutoff
    tau *= rng.uniform(1, 3) if rng.random() < 0.15 else 1
    chain = Chain.for_key(n, p, p_s, f_new=f_new, tau=tau, cutoff=cutoff)
    return replace(chain, discard=rng.random() < 0.85), most


def noisy_chain(rng: np.random.Generator, sizes: dict) -> tuple[Chain, int]:
    """The same with `ageing`, and for key with any `Noise`."""
    chain, most = random_chain(rng, sizes)
    ageing = rng.integers(1, 4, chain.n) if rng.random() < 0.4 else np.ones(chain.n, int)
    ageing[[0, -1]] *= rng.random() < 0.3
    if not chain.objective:
        return replace(chain, swap_age="sum", ageing=ageing), most
    f_new, ratio = rng.uniform(0.99, 1, chain.n - 1), rng.choice([1, 0.7, 4, math.inf, math.inf])
    quality, herald = rng.uniform(0.99, 1), rng.choice([0, 0.5, 1])

    def made(tau: float, cutoff: int | None = None, herald: float = 0) -> Chain:
        noise = Noise(f_new, tau, ratio * tau, quality, herald)
        return Chain.for_key(chain.n, chain.p, chain.p_s, noise=noise, ageing=ageing, cutoff=cutoff)

    return made(1e4 * (chain.cutoff + 0.5) / made(1e4).cutoff, chain.cutoff, herald), most


def drawn(rng: np.random.Generator, index: int, sizes: dict) -> tuple[Chain, int]:
    """Every third has real noise. Every other third is a short, uneven chain for key."""
    if index % 3 == 1 and sizes is SIZES:
        n, most = int(rng.choice([3, 3, 4])), int(rng.choice([12, 16, 24, 24]))
        p, p_s = log_uniform(rng, 0.02, 0.5, n - 1), rng.uniform(0.5, 1)
        tau = rng.uniform(170, 500 if n == 3 else 300)
        return Chain.for_key(n, p, p_s, f_new=1, tau=tau), most
    return (noisy_chain if index % 3 == 2 else random_chain)(rng, sizes)


def measured(what: str, seed: int, index: int) -> dict:
    rng = np.random.default_rng([seed, index])
    if what == "optimum":
        chain, most = drawn(rng, index, SIZES)
        near, truth = exact.approximate(chain, max_cutoff=most), exact.solve(chain)
    else:
        chain, _ = drawn(rng, index, SWAP_ASAP_SIZES)
        near, truth = exact.approximate_swap_asap(chain), exact.best_swap_asap(chain)
    return {
        "case": [what, seed, index],
        "chain": str(chain),
        "kind": ("key" if chain.objective else "time") + ", with ageing" * bool(chain.ageing),
        "error": near.rate / truth.rate - 1,
        "uncertainty": near.uncertainty,
    }


def is_covered(result: dict) -> bool:
    return abs(result["error"]) <= result["uncertainty"]


def summary(name: str, results: list[dict]) -> list[str]:
    errors = [abs(one["error"]) for one in results]
    widths = [one["uncertainty"] for one in results]
    shares = (*np.quantile(errors, [0.5, 0.9]), *np.quantile(widths, [0.5, 0.9]))
    covered = sum(map(is_covered, results))
    return [name, str(len(results)), str(covered), *(f"{share:.2%}" for share in shares)]


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("what", choices=["optimum", "swap-asap"])
    parser.add_argument("--chains", type=int, default=300)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--record", type=Path)
    args, results = parser.parse_args(), []
    lines = args.record.read_text().splitlines() if args.record and args.record.exists() else []
    known = {tuple(one["case"]): one for one in map(json.loads, lines)}
    for index in range(args.chains):
        if not (result := known.get(case := (args.what, args.seed, index))):
            result = measured(*case)
            if args.record:
                with args.record.open("a") as file:
                    print(json.dumps(result), file=file)
        results.append(result)
        if not is_covered(result):
            print("Not covered:", result, file=sys.stderr)
    kinds = sorted({one["kind"] for one in results})
    rows = [summary(kind, [one for one in results if one["kind"] == kind]) for kind in kinds]
    header = ["objective", "chains", "covered", "median error", "90th percentile"]
    header += ["median uncertainty", "90th percentile"]
    print(table(header, [*rows, summary("all", results)], names=1))
    if np.mean([*map(is_covered, results)]) < 0.99:
        sys.exit("The uncertainty covers the error on under 99% of the chains.")


if __name__ == "__main__":
    main()
