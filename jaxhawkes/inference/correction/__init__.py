"""What a correction by simulation needs: steps of rounded times, copies of the events, and indirect inference."""
