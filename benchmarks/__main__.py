"""Run benchmarks and print their tables as Markdown."""

import argparse
import importlib
import os
import platform
from importlib.metadata import version
from pathlib import Path

from benchmarks.studies import Run

SPEED = [
    "kernels",
    "yang",
    "acquisition",
    "joint",
    "paths",
    "ax_trial",
    "fitting",
    "busy",
    "memory",
]
STUDIES = [
    "study",
    "noisy_fronts",
    "lost_fronts",
    "hard_outputs",
    "box_free",
    "aehviego",
    "strategies",
    "mixed",
    "workers",
    "hype_tables",
]


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument(
        "names",
        nargs="*",
        help=f"any of {', '.join(SPEED + STUDIES)}; by default the first "
        f"{len(SPEED)}, or all with --full",
    )
    parser.add_argument("--full", action="store_true", help="the published sizes")
    parser.add_argument("--workers", type=int, default=os.cpu_count() or 1)
    parser.add_argument(
        "--output",
        type=Path,
        default=Path("benchmark-results"),
        help="for tables, plots and finished runs, from which a study resumes",
    )
    args = parser.parse_args()
    if unknown := set(args.names) - {*SPEED, *STUDIES}:
        parser.error(f"there is no benchmark {sorted(unknown)}; see --help")
    run = Run(args.full, args.output / ("full" if args.full else "quick"), args.workers)
    run.folder.mkdir(parents=True, exist_ok=True)
    packages = ", ".join(f"{name} {version(name)}" for name in ("torch", "botorch"))
    print(f"Python {platform.python_version()}, {packages}, {os.cpu_count()} CPUs")
    for name in args.names or (SPEED + STUDIES if args.full else SPEED):
        print(f"\n## {name}\n", flush=True)
        tables = []
        for table in importlib.import_module(f"benchmarks.{name}").report(run):
            print(table, flush=True)
            tables.append(table)
            (run.folder / f"{name}.md").write_text("\n".join(tables), encoding="utf-8")


if __name__ == "__main__":
    main()
