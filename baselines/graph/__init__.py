"""The "graph network", for chains of any length: its features, how it acts, and how it learns.

It is one small MLP, shared by the nodes, over features made by hand. It passes no messages.
"""
