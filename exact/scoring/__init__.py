"""Exact policy evaluation, for any policy.

`reach` builds the Markov chain of the states that the policy reaches, by `asking` it. `paths` tells
which of them may deliver. `evaluation` finds its gain, `distribution` the law of its delivery time,
and `gap` its distance from the optimum. The words are those of `exact.solving`.
"""
