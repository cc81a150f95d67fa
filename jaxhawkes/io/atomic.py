from jaxhawkes.core.atomic import FilePath, atomic_write  # noqa: F401
