"""Any agent's gap to the optimum, estimated from the regrets of the actions that it plays.

An action's regret is the slots that it loses against the best one, by the optimal Q-values. Add the
optimality equation up along any trajectory: the values telescope, and what is left is

    slots − total regret = total reward / g + a martingale + a bounded term,

where g is the optimal gain. So an agent whose mean regret a slot is l has the gain g · (1 − l), and

    gap = l / (1 − l).

This is the performance difference lemma, and it asks nothing of how the agent chooses. The
martingale is the noise of generation and swaps, which timing the deliveries would have to average
away. Here it is never sampled.

In reading order:

    regrets    each action's regret, quickly
    record     their running totals, and the confidence interval
    estimate   `estimate_gap`, which plays a policy. `wrappers` records an environment's own steps
"""
