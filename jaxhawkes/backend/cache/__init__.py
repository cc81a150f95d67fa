"""Compiled programs that outlive the process."""
