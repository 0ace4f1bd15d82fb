import os
from importlib.metadata import version
from pathlib import Path

import pytest
from hypothesis import settings

# Nearly all of the suite's time is compilation, and LLVM's optimiser is half of that.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
if version("jaxlib").startswith("0.10."):  # later ones lack this quicker code generator
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

pytest_plugins = ["reading"]

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def reference_dir():
    """The folder of outside data and reference answers, which a user's clone does not have."""
    folder = os.environ.get("JAXVAM_REFERENCE")
    if not folder:
        pytest.skip("JAXVAM_REFERENCE does not name the folder of reference data")
    return Path(folder)


@pytest.fixture(scope="session", autouse=True)
def plug_in_unless_asked():
    """Nearly every roster here is small enough to be integrated, which would double the time."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxvam.api.pipeline.engine_if_needed", lambda *arguments: None)
        yield


@pytest.fixture(scope="module")
def real_auto_intervals():
    """Undoes `plug_in_unless_asked` for a module."""
    from jaxvam.inference.integration.plan import engine_if_needed

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxvam.api.pipeline.engine_if_needed", engine_if_needed)
        yield
