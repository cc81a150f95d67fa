"""Model files, and the built-in models."""

import dataclasses
import os
from importlib import resources
from pathlib import Path
from typing import Any, Protocol

import jax
import numpy as np

from jaxhawkes.clock import Clock
from jaxhawkes.core.atomic import FilePath, as_path, atomic_write
from jaxhawkes.core.covariance import Covariance
from jaxhawkes.core.pytrees import is_concrete
from jaxhawkes.errors import HawkesError, quote, warn_caller
from jaxhawkes.io import documents
from jaxhawkes.io.model_schema import ModelFile, from_table, suggestion, to_table
from jaxhawkes.io.saved_errors import count_numbers, is_covariance
from jaxhawkes.model import Hawkes, check_model

_BUILT_IN = resources.files("jaxhawkes.io") / "models"
_SYNTAXES: dict[str, documents.Syntax] = {".json": "JSON", ".toml": "TOML"}

_BYTES_FOR_A_NUMBER = 26
"""The most that a float64 takes in a list."""


class Fitted(Protocol):
    """A `Fit`, which lies in a higher layer."""

    @property
    def model(self) -> Hawkes: ...

    @property
    def stderr(self) -> Hawkes: ...

    @property
    def compact_covariance(self) -> Covariance: ...

    @property
    def resolution(self) -> float | None: ...

    @property
    def exclude(self) -> np.ndarray: ...

    @property
    def noise(self) -> float: ...

    @property
    def clock(self) -> Clock | None: ...


def load_model(path: FilePath) -> Hawkes:
    """The model in a JSON or TOML file or, if there is no such file, the built-in model of that name.

    Matrices are `[source, target]`. The built-in models are `paper_2d`, `paper_5d`, `intel_quotes`,
    `power_law`, `infinite_mean_delay`, `near_critical`, `shared_decay`, `comcat_etas` and `trading_day`.

    >>> load_model("paper_2d").branching.tolist()
    [[0.5, 0.25], [0.25, 0.5]]
    """
    return read_model_file(path).model


def save_model(model: Hawkes | Fitted, path: FilePath) -> None:
    """Write a model or a `Fit` with built-in parts as JSON or TOML, by the suffix of `path`.

    `load_model` gives back the same numbers. Of a `Fit` the file also keeps the covariance, resolution,
    noise and excluded spans, for checks and forecasts. If writing fails, an existing file stays as it was.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save_model(load_model("intel_quotes"), f"{folder}/model.toml")
    ...     load_model(f"{folder}/model.toml").names
    ('up', 'down')
    """
    fitted = None
    if not isinstance(model, Hawkes):
        if not hasattr(model, "stderr"):
            raise HawkesError(
                f"model is {quote(model)}; it must be a Hawkes or a Fit. The file's name comes second."
            )
        fitted, model = model, model.model
    check_model(model, sparse=True)
    file = as_path(path)
    try:
        if file.suffix.lower() not in _SYNTAXES:
            raise HawkesError("the name must end in .json or .toml.")
        if not is_concrete(model):
            raise HawkesError("the model is being traced. Return it from the JAX transformation first.")
        syntax = _SYNTAXES[file.suffix.lower()]
        kept = ModelFile(model) if fitted is None else file_without_error(fitted)
        data = documents.render(to_table(kept), syntax)
        if error_of_fit := fitted and _savable(fitted, file, documents.MAX_BYTES[syntax] - len(data)):
            data = documents.render(to_table(dataclasses.replace(kept, covariance=error_of_fit)), syntax)
    except HawkesError as error:
        raise HawkesError(f"Cannot write {file}: {error}") from None
    with atomic_write(file) as output:
        output.write(data)


def file_without_error(fitted: Fitted) -> ModelFile:
    spans: list[Any] = []
    for path, start, end in fitted.exclude:
        clock = (fitted.clock or Clock()).of_path(int(path))
        spans.append((int(path), clock.date_of(float(start)), clock.date_of(float(end))))
    step, noise = fitted.resolution and float(fitted.resolution), float(fitted.noise)
    return ModelFile(fitted.model, resolution=step, spans=tuple(spans), noise=noise)


def _savable(fitted: Fitted, file: Path, room: int) -> Covariance | None:
    """A fit may have taken long, so its model is saved even if its error cannot be."""
    if not (k := sum(int((errors > 0).sum()) for errors in jax.tree.leaves(fitted.stderr))):
        return None
    if _BYTES_FOR_A_NUMBER * (count_numbers(kept := fitted.compact_covariance) + 16) > room:
        problem = f"that of {k:,} parameters is too large for it. Pickle the Fit to keep it"
    elif not is_covariance(kept):
        problem = "the fit's is not positive definite"
    else:
        return kept
    warn_caller(
        f"{file} gets no covariance, as {problem}. A forecast from the file takes the parameters as exact."
    )
    return None


def built_in_names() -> list[str]:
    return sorted(Path(file.name).stem for file in _BUILT_IN.iterdir() if file.name.endswith(".json"))


def read_model_file(path: FilePath) -> ModelFile:
    """`load_model`, with the file's description, and the covariance if a fit was saved."""
    file = as_path(path)
    try:
        content, is_unicode = documents.parse(_read(file, name=os.fspath(path)), file.suffix)
        read = from_table(content)
    except HawkesError as error:
        raise HawkesError(f"{file}: {error}") from None
    if not is_unicode:
        documents.warn_of_names(file, read.model.names)
    return read


def _read(file: Path, name: str) -> bytes:
    built_in = built_in_names()
    if name.lower() in built_in and not os.path.isfile(file):
        return (_BUILT_IN / f"{name.lower()}.json").read_bytes()
    try:
        with open(file, "rb") as source:
            # One byte more than the limit shows that a file is too large, even one without an end.
            return source.read(max(documents.MAX_BYTES.values()) + 1)
    except FileNotFoundError:
        nearby = [f"{file}{suffix}" for suffix in _SYNTAXES if os.path.isfile(f"{file}{suffix}")]
        raise HawkesError(
            f"there is no such file, and the built-in models are {', '.join(built_in)}."
            + suggestion(name, nearby or built_in)
        ) from None
    except OSError as error:
        raise HawkesError(f"cannot read it ({error.strerror}). Give the path of a JSON or TOML file.") from None
