"""Reading model files."""

import json
from importlib import resources

from jaxhawkes import kernels
from jaxhawkes.atomic import FilePath, as_path
from jaxhawkes.model import Hawkes


def load_model(path: FilePath) -> Hawkes:
    """The model in a file, or the built-in model of that name if there is no such file."""
    file = as_path(path)
    source = file if file.is_file() else resources.files("jaxhawkes.io") / "models" / f"{file}.json"
    document = json.loads(source.read_bytes())
    family = getattr(kernels, document["kernel"].pop("family").title().replace("_", ""))
    kernel = family(**document["kernel"])
    return Hawkes(document["baseline"], document["branching"], kernel, document.get("names"))
