"""Whether every alarm that was printed arrives, through 100 kills and a webhook that fails three times in five."""

import sys
import tempfile
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from alarms import lost_alarms

for piped in (False, True):
    with tempfile.TemporaryDirectory() as folder:
        printed, lost = lost_alarms(Path(folder), 100, piped)
    print(f"{'standard input' if piped else 'a file'}: {len(printed)} events printed, {len(lost)} lost")
