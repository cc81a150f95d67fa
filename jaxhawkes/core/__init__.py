"""Records, random streams and statuses, on which everything else is built."""
