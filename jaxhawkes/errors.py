"""The error that bad input raises."""


class HawkesError(ValueError):
    """Bad input. The message names the value, the rule that it breaks and the way out."""
