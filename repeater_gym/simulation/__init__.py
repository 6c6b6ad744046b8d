"""Playing episodes, for a chain of any length."""
