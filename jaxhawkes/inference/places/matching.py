from jaxhawkes.places import on_map_of, places_of  # noqa: F401
