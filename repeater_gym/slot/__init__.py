"""The rules of a slot, and the encodings of a state and an action."""
