"""The pooled engine: all paths of a batch grow together, a block of events at a time. It knows no start."""
