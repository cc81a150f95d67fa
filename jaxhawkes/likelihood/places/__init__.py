"""The intensity and the likelihood of events with places: over the plane, and cut to the region."""
