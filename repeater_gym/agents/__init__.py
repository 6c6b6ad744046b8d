"""Every kind of policy, in the one form that scoring and simulation ask."""
