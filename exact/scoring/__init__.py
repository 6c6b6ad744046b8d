"""Scoring any policy: the states that it reaches, its distribution, and its gap."""
