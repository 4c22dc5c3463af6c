"""Timing."""

import os
import platform
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any


def milliseconds_each(function: Callable[[Any], object], inputs: Sequence[Any], *, rounds: int = 3) -> float:
    """The mean over the inputs in the fastest round. The first round also warms caches and compiles."""
    times = []
    for _ in range(rounds):
        start = time.perf_counter()
        for each in inputs:
            function(each)
        times.append(time.perf_counter() - start)
    return 1000 * min(times) / len(inputs)


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    names = (
        [line.split(":")[1].strip() for line in info.read_text().splitlines() if line.startswith("model name")]
        if info.exists()
        else []
    )
    return f"{os.cpu_count()} cores, {names[0] if names else platform.processor() or platform.machine()}"
