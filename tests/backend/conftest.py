import jax
import pytest
from jax.experimental.compilation_cache import compilation_cache

from jaxhawkes.backend.cache import programs


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty store, with nothing in memory and JAX's own cache out of the way."""
    monkeypatch.setenv("JAXHAWKES_CACHE_DIR", str(tmp_path / "programs"))
    monkeypatch.delenv("JAXHAWKES_CACHE", raising=False)
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    before = jax.config.values["jax_compilation_cache_dir"]
    jax.config.update("jax_compilation_cache_dir", None)
    compilation_cache.reset_cache()
    programs.forget()
    yield tmp_path / "programs"
    jax.config.update("jax_compilation_cache_dir", before)
    compilation_cache.reset_cache()
