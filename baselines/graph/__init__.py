"""One network for chains of any length: what it sees, how it acts, and how it learns."""
