"""Starts say what came before time 0, one start a file."""

from jaxhawkes.starts.ancestral import Ancestral
from jaxhawkes.starts.base import Start
from jaxhawkes.starts.empty import Empty
from jaxhawkes.starts.history import History
from jaxhawkes.starts.tilted import Tilted

__all__ = ["Ancestral", "Empty", "History", "Start", "Tilted"]
