"""What is particular to inhibition: signed parts, their bounds, and the search on a clipped intensity."""
