"""Gymnasium wrappers that score any agent by its play. `vector` has the same for many chains."""

from repeater_gym.wrappers import vector
from repeater_gym.wrappers.single import RecordRegret

__all__ = ["RecordRegret", "vector"]
