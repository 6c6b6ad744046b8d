"""The MDP and a policy's values, in the environment's terms: by observation and Discrete action.

`states` has the rows that both results share. `tables` makes the transition matrix. `critic` makes
the values, from what `long_run` finds of a policy's Markov chain.
"""
