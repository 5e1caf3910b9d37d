"""Trajectories under a given policy."""
