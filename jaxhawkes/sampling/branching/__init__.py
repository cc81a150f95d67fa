"""Paths of a linear model, cluster by cluster: the engine's tables, its jobs and its programs."""
