"""Running a plan: its jobs, the order of their events, and the results."""
