"""What a time means: its origin, its unit and its zone."""

from jaxhawkes.clock.record import Clock, checked_origin
from jaxhawkes.clock.units import checked_unit
from jaxhawkes.clock.zones import checked_zone

__all__ = ["Clock", "checked_origin", "checked_unit", "checked_zone"]
