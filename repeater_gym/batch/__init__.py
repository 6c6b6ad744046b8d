"""Many independent jobs, and the file that keeps their results."""
