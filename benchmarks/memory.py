"""How much memory a process has used at most."""

import re
from contextlib import suppress
from pathlib import Path

import psutil


def peak_bytes(process: psutil.Process) -> int:
    """Linux's own high-water mark, or elsewhere the size now. `getrusage` would count the parent's too."""
    with suppress(OSError):
        if high_water := re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text()):
            return 1024 * int(high_water[1])
    return int(process.memory_info().rss)
