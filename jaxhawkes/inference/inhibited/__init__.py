"""Fitting a model with inhibition, and scoring one on all paths of some events."""
