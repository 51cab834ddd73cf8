"""Time PyBayes beside its peers and print each ratio against its target.

Every `bench_<topic>.py` here yields `Race`s from `races()` for the compiled build, and may yield
others from `pure_races()` for the pure one.
"""

import argparse
import importlib
from pathlib import Path

from harness import Race, best_times, duration, total_times

import pybayes

TOPICS = sorted(
    path.stem.removeprefix("bench_") for path in Path(__file__).parent.glob("bench_*.py")
)


def report(race: Race, seconds: float) -> None:
    times = total_times(race) if race.pieces else best_times(race, seconds)
    ours = times.pop("PyBayes")
    ranked = sorted(times.items(), key=lambda entry: entry[1])
    ratio = ranked[0][1] / ours
    verdict = ""
    if race.target is not None:
        verdict = f"target {race.target:g}: {'met' if ratio >= race.target else 'MISSED'}"
    peers = ", ".join(f"{name} {duration(time)}" for name, time in ranked)
    print(f"{race.work:56} {duration(ours):>8} {ratio:6.1f}x  {verdict:19} {peers}", flush=True)
    if race.remark:
        print(f"    {race.remark}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("topics", nargs="*", help=f"any of {', '.join(TOPICS)}; default all")
    parser.add_argument("-k", default="", metavar="TEXT", help="only rows whose title has TEXT")
    parser.add_argument("--seconds", type=float, default=0.6, help="time given to each runner")
    arguments = parser.parse_args()
    if unknown := set(arguments.topics) - set(TOPICS):
        parser.error(f"unknown topics: {', '.join(sorted(unknown))}")

    pybayes.show_config()
    for topic in arguments.topics or TOPICS:
        module = importlib.import_module(f"bench_{topic}")
        for race in getattr(module, "races" if pybayes.COMPILED else "pure_races", tuple)():
            if arguments.k in race.work:
                report(race, arguments.seconds)


if __name__ == "__main__":
    main()
