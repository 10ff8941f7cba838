import gc
import io
import os
from contextlib import redirect_stderr, redirect_stdout
from typing import NamedTuple

import pytest
from hypothesis import settings

from benchmarks.places import PEER_DATA
from jaxtag.cli.app import execute
from jaxtag.engine.backend.cache import use_cache

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")
# Traced programs fill the heap, and collecting it often would slow every later compilation.
gc.set_threshold(200_000)


class Outcome(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Compiled code is kept here, and never in the user's own cache. A run's workers share it."""
    own = tmp_path_factory.getbasetemp()
    folder = (own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / "cache"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXTAG_CACHE", str(folder))
        yield


@pytest.fixture(scope="module", autouse=True)
def cache_in_use(private_cache):
    """Again for each file, since some tests turn it off."""
    use_cache()


@pytest.fixture(scope="session")
def peer_data():
    if not PEER_DATA.is_dir():
        pytest.skip("the peers' data are under the GPL, so they are not part of the project")
    return PEER_DATA


@pytest.fixture(scope="session")
def cli():
    """Run a command line in this process, which reuses what is already compiled."""

    def run(*arguments):
        with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
            code = execute([str(argument) for argument in arguments])
        return Outcome(code, out.getvalue(), err.getvalue())

    return run
