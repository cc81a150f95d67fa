"""Fits, checks and forecasts of events with places."""
