"""Time jaxcr beside its peers, on whatever device JAX finds: a GPU if the extra `cuda` is installed."""

import argparse
import os
import platform

import jax

from bench import compiled, device, directions, families, growth, shortcuts, speed, sweep, waits
from bench.speed import Row

BENCHMARKS = speed.BENCHMARKS | {"families": families.families, "compiled": compiled.compiled}
# `growth` comes first, because a process inherits the peak memory of the one that starts it.
TABLES = {
    "growth": growth,
    "directions": directions,
    "device": device,
    "waits": waits,
    "shortcuts": shortcuts,
    "sweep": sweep,
}


def duration(seconds: float | None) -> str:
    if seconds is None:
        return ""
    unit, size = next(
        each for each in (("h", 3600), ("s", 1), ("ms", 1e-3), ("µs", 1e-6), ("ns", 1e-9)) if seconds >= each[1]
    )
    return f"{seconds / size:.3g} {unit}"


def line(row: Row) -> str:
    cells = [row.work, row.peer, duration(row.ours), "not installed", "", ""]
    if row.theirs is not None:
        ratio = row.theirs / row.ours
        goal = "" if row.goal is None else f"{row.goal:,.4g} ({'met' if ratio >= row.goal else 'missed'})"
        cells[3:] = [duration(row.theirs), f"{ratio:,.{0 if ratio > 20 else 2}f}", goal]
    return "| " + " | ".join([*cells, duration(row.compilation and max(row.compilation, 1e-3))]) + " |"


def main() -> None:
    known = [*TABLES, *BENCHMARKS]
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(known)}; by default all")
    names = parser.parse_args().names or known
    if strangers := set(names) - set(known):
        parser.error(f"no benchmark {strangers.pop()!r}")
    print(f"jax {jax.__version__} on {jax.devices()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    for table in (table for name, table in TABLES.items() if name in names):
        for text in table.lines():
            print(text, flush=True)
        print()
    if timed := [BENCHMARKS[name] for name in names if name in BENCHMARKS]:
        print("| Work | Peer | jaxcr | Peer's time | Ratio | Goal | Compilation |\n|---|---|--:|--:|--:|--:|--:|")
        for row in (row for benchmark in timed for row in benchmark()):
            print(line(row), flush=True)


if __name__ == "__main__":
    main()
