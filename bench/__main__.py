"""Run the benchmarks. Speeds are ratios within one run, so leave the machine otherwise idle."""

import argparse
import importlib
import pkgutil
from pathlib import Path

from bench import suites
from bench.harness import ROOT, Bench, UnavailableError


def main() -> None:
    names = [module.name for module in pkgutil.iter_modules(suites.__path__)]
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(names)} (default: all)")
    parser.add_argument("--scale", type=float, default=1.0, help="multiply every row count")
    parser.add_argument("--repeats", type=int, default=3, help="runs to take the median of")
    parser.add_argument("--folder", type=Path, default=ROOT / "build/bench", help="for the data")
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - set(names):
        parser.error(f"no such suite: {', '.join(sorted(unknown))}")
    arguments.folder.mkdir(parents=True, exist_ok=True)
    bench = Bench(arguments.folder.resolve(), arguments.scale, arguments.repeats)
    for name in arguments.suites or names:
        suite = importlib.import_module(f"bench.suites.{name}")
        print(f"\n## {name}: {(suite.__doc__ or '').splitlines()[0]}", flush=True)
        try:
            suite.run(bench)
        except UnavailableError as error:
            print(f"\nNot run: {error}.")


main()
