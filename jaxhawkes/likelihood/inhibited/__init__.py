"""The intensity of a model with inhibition on given events, and all that follows from it."""
