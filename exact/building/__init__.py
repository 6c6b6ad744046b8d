"""Building the MDP: which states there are, and where each action may lead."""
