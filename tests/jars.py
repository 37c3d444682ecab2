"""Jars from Maven, kept in the user's cache."""

import os
import subprocess
import tempfile
from pathlib import Path

from filelock import FileLock


def jars(group, artifact, version):
    """A folder with the artifact and all that it needs at run time."""
    cache = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "streamot"
    cache.mkdir(parents=True, exist_ok=True)
    folder = cache / f"{artifact}-{version}"
    with FileLock(cache / "lock"), tempfile.TemporaryDirectory(dir=cache) as work:
        if not folder.exists():
            wanted = f"<groupId>{group}</groupId><artifactId>{artifact}</artifactId><version>{version}</version>"
            Path(work, "pom.xml").write_text(
                "<project><modelVersion>4.0.0</modelVersion><groupId>streamot</groupId><artifactId>jars</artifactId>"
                f"<version>1</version><dependencies><dependency>{wanted}</dependency></dependencies></project>"
            )
            command = [
                "mvn",
                "-q",
                "-B",
                "dependency:copy-dependencies",
                "-DincludeScope=runtime",
                "-DoutputDirectory=out",
            ]
            subprocess.run(command, cwd=work, check=True)
            Path(work, "out").rename(folder)
    return folder
