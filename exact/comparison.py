"""Swap-asap at its best, to set beside an optimum."""

from dataclasses import replace

from repeater_gym.chain import Chain
from repeater_gym.exact.scoring.evaluation import Evaluation, evaluate
from repeater_gym.fidelity import oldest_paying_age


def best_swap_asap(chain: Chain) -> Evaluation:
    """For secret key, swap-asap at its own best cutoff, which is the result's `chain.cutoff`.

    Swap-asap drops nothing, so a cutoff is its one guard against old links. The cutoffs tried are
    those up to the chain's. With no objective, the cutoff is a promise of fidelity, and is kept.
    """
    if not chain.objective:
        return evaluate(chain, "swap-asap", progress=False)
    longest = chain.cutoff or 0
    if chain.objective.tau < longest * 1e9:
        longest = min(longest, oldest_paying_age(chain.objective, chain.n))
    tried = (
        evaluate(replace(chain, cutoff=m), "swap-asap", progress=False) for m in range(longest + 1)
    )
    return max(tried, key=lambda result: result.rate)
