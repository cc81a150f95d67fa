"""One small step, and the loop that takes it for a whole batch. docs/engine.md explains both."""
