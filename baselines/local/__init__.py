"""Two baselines for nodes that see only their own qubits. Each returns a `policies.local` team.

Either team's time is an upper bound on the best local time, and the global optimum a lower one.
"""
