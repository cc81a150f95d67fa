"""Bytes and other libraries' objects to arrays, and back. Nothing here knows a model."""
