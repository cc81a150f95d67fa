"""Model files, event files and other libraries' objects."""

from jaxhawkes.io.model_files import load_model, save_model

__all__ = ["load_model", "save_model"]
