"""streamot compile, and what the command says of compiling."""

import json
import os
import subprocess

import pytest
from conftest import COMMAND
from helpers import write_csv

# The only place allowed for the cache cannot be made, as on a read-only system.
NOWHERE = {"NUMBA_CACHE_DIR": f"{__file__}/cache", "NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator"}


def run(settings, *arguments):
    return subprocess.run([*COMMAND, *map(str, arguments)], env=os.environ | settings, capture_output=True, text=True)


@pytest.fixture
def files(tmp_path, random):
    return [write_csv(tmp_path / f"{shift}.csv", random.normal(shift, 1, (6000, 5))) for shift in (1, 0)]


@pytest.mark.slow
def test_after_it_the_commands_compile_nothing(tmp_path, files):
    cache = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    assert json.loads(run(cache, "compile").stdout)["event"] == "compiled"
    kept = sorted((tmp_path / "cache").rglob("*.nbc"))
    for arguments in (["monitor", files[0], "--reference", files[1]], ["compare", *files, "--standardize"]):
        assert '"summary"' in (done := run(cache, *arguments)).stdout and "compiling" not in done.stderr
    assert sorted((tmp_path / "cache").rglob("*.nbc")) == kept != []


@pytest.mark.slow
def test_where_no_cache_can_be_written_nothing_is_promised(files):
    refused, done = run(NOWHERE, "compile"), run(NOWHERE, "monitor", files[0], "--reference", files[1])
    assert refused.returncode == 2 and "NUMBA_CACHE_DIR" in refused.stderr
    assert '"drift"' in done.stdout and "NUMBA_CACHE_DIR" in done.stderr and "skip" not in done.stderr
