import inspect
import os
import shutil
import tempfile
from pathlib import Path

import jax
import pytest


def pytest_configure(config):
    """Compiling is most of the suite's time, so workers, subprocesses and later runs share compiled code.

    It lies in pytest's own folder. Even a test that unsets `JAXHAWKES_CACHE_DIR` stays out of the user's cache.
    """
    if hasattr(config, "cache"):
        folder = config.cache.mkdir("compiled")
    else:
        folder = Path(tempfile.mkdtemp())
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    os.environ.pop("JAXHAWKES_CACHE", None)
    os.environ.update(XDG_CACHE_HOME=str(folder), JAXHAWKES_CACHE_DIR=str(folder / "jaxhawkes" / "programs"))
    # JAX's own cache serves the programs that a test makes with `jax.jit`.
    for name, value in (
        ("jax_compilation_cache_dir", os.environ.get("JAX_COMPILATION_CACHE_DIR", str(folder / "jax"))),
        ("jax_persistent_cache_min_compile_time_secs", 0.2),
    ):
        os.environ[name.upper()] = str(value)
        jax.config.update(name, value)


class _Patcher(pytest.MonkeyPatch):
    def setattr(self, target, *arguments, **options):
        home = target if isinstance(target, str) else getattr(inspect.getmodule(target), "__name__", "")
        if home.startswith("jaxhawkes"):
            self.setenv("JAXHAWKES_CACHE", "0")
        super().setattr(target, *arguments, **options)


@pytest.fixture
def monkeypatch():
    """Programs on disk are found by the package's sources, so a test that patches it does without them."""
    with _Patcher.context() as patcher:
        yield patcher


@pytest.fixture(autouse=True, scope="module")
def bounded_memory():
    """JAX keeps every program that it has compiled, and over the whole suite that comes to many gigabytes."""
    yield
    jax.clear_caches()


@pytest.fixture(autouse=True)
def precision_is_restored():
    """A test that left float64 on would keep later ones from covering float32."""
    before = jax.config.jax_enable_x64
    yield
    assert jax.config.jax_enable_x64 == before


@pytest.fixture(params=["float32", pytest.param("float64", marks=pytest.mark.thorough)])
def precision(request):
    """Runs a test in both precisions."""
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield
