"""The optimal policy of a chain, with a proven bound on its error.

A chain that starts again after each delivery is an average-reward Markov decision process. A
delivery is rewarded with 1, or with its secret bits, and the solver finds the greatest gain g (the
long-run reward per slot) and the bias h (the relative values). The methods are relative value
iteration, in the form of modified policy iteration, and policy iteration. Both stop on Odoni's
bounds. See Puterman, Markov Decision Processes (1994), chapter 8.

A time step is a slot, and the chain is seen at three points in it:

    slot state       at its start. These are the MDP's states, and index 0 is the empty chain
    decision state   after the links have aged and new ones were generated. The agent acts here
    afterstate       after the action is chosen, and before its swaps succeed or fail

A run is a row of links that one action swaps into a single link. It holds if all its swaps succeed,
and is otherwise lost. With bunching (the paper's word), a state stands for its mirror image too.

In reading order:

    gain       the optimality equation, Odoni's bounds, and the loop that tightens them
    solver     `solve`
    search     modified policy iteration and policy iteration
    bellman    policy improvement: the Bellman backup
    markov     policy evaluation: Gauss–Seidel sweeps, and iterative refinement
    direct     sparse LU and GMRES, for policies under which sweeps converge slowly
    bound      the same for a chain with a delay, whose states are listed
    discount   a discounted problem, as one of average reward
    solution   the result; `lookup` has its tables, and `storage` its file
"""
