"""From a sampler's arguments to the engine's tables."""
