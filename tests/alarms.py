"""A monitor that is killed again and again, while its webhook fails at random."""

import json
import subprocess
import threading
import time
from contextlib import suppress

import numpy as np
from conftest import COMMAND
from helpers import serving, write_csv


def lost_alarms(folder, kills, piped):
    """The events that were printed, and those of them that never arrived."""
    random, arrived, printed = np.random.default_rng(kills), [], []

    def answer(request):
        if (status := int(random.choice([200, 200, 500, 429, 404]))) == 200:
            arrived.append(json.loads(request.body))
        return status, b""

    def rows(count):
        return random.normal(size=(count, 1)) + 4 * (np.arange(count) // 3000 % 2)[:, None]

    def feed(pipe):
        with suppress(OSError), pipe:
            pipe.write(write_csv(folder / "piece", rows(3100 + 3000 * random.integers(2))).read_bytes())
            pipe.flush()
            ended.wait()

    write_csv(folder / "good", random.normal(size=(2000, 1)))
    write_csv(folder / "rows", rows(0 if piped else 6000 * kills))
    with serving(answer) as url:
        options = "--reference", folder / "good", "--checkpoint", folder / "state", "--events", f"{url}/#examples"
        command = [
            *COMMAND,
            "monitor",
            "-" if piped else folder / "rows",
            *options,
            *["--checkpoint-rows", "2000"] * (not piped),
        ]
        for _ in range(kills):
            ended, pipes = threading.Event(), dict.fromkeys(["stdin", "stdout"], subprocess.PIPE)
            with subprocess.Popen(command, **pipes, stderr=subprocess.DEVNULL) as process:
                if piped:
                    threading.Thread(target=feed, args=[process.stdin]).start()
                # A run may begin by repeating what it printed last.
                while (line := process.stdout.readline()) and json.loads(line) in printed:
                    pass
                time.sleep(random.choice([0, 0, 0.01, 0.3]))
                process.kill()
                ended.set()
                printed += [json.loads(each) for each in [line, *process.stdout] if each.endswith(b"\n")]
        for _ in range(50):
            last = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=True)
            printed += map(json.loads, last.stdout.splitlines())
            if b"could not be delivered" not in last.stderr:
                break
    events = [each for each in printed if each["event"] != "summary"]
    return events, [each for each in events if not any(each.items() <= other.items() for other in arrived)]
