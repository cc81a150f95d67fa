"""Fits to rounded times and to tables of counts, corrected by simulation."""
