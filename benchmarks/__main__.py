"""Run benchmarks and print their tables as Markdown."""

import argparse
import importlib
import os
import platform
from importlib.metadata import version
from pathlib import Path

from benchmarks.runner import Run

# Each benchmark's name, and the folder that holds it.
FOLDERS = {
    path.stem: path.parent.name
    for folder in ("speed", "studies", "papers")
    for path in sorted(Path(__file__).with_name(folder).glob("*.py"))
    if "\ndef report(" in path.read_text("utf-8")
}
SPEED = [name for name, folder in FOLDERS.items() if folder == "speed"]


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument(
        "names",
        nargs="*",
        help=f"any of {', '.join(FOLDERS)}; by default the first {len(SPEED)}, "
        "or all with --full",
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
    if unknown := set(args.names) - FOLDERS.keys():
        parser.error(f"there is no benchmark {sorted(unknown)}; see --help")
    folder = args.output / ("full" if args.full else "quick")
    folder.mkdir(parents=True, exist_ok=True)
    packages = ", ".join(f"{name} {version(name)}" for name in ("torch", "botorch"))
    print(f"Python {platform.python_version()}, {packages}, {os.cpu_count()} CPUs")
    for name in args.names or (FOLDERS if args.full else SPEED):
        print(f"\n## {name}\n", flush=True)
        tables = []
        module = importlib.import_module(f"benchmarks.{FOLDERS[name]}.{name}")
        for table in module.report(Run(name, args.full, folder, args.workers)):
            print(table, flush=True)
            tables.append(table)
            (folder / f"{name}.md").write_text("\n".join(tables), encoding="utf-8")


if __name__ == "__main__":
    main()
