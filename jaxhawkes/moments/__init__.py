"""Stability, and the mean and covariance of counts."""
