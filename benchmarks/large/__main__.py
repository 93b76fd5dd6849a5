"""Large and sparse problems: `python -m benchmarks.large`."""

import argparse

import jax

from benchmarks.large import races
from benchmarks.timing import machine

PARTS = {"poses": races.poses, "newton": races.newton, "poisson": races.poisson}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.large", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(PARTS)}")
    parser.add_argument("--runs", type=int, default=5, help="of each timed call")
    parser.add_argument("--seed", type=int, default=0, help="of the pose graphs")
    settings = parser.parse_args()
    if unknown := set(settings.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()!r}: choose from {', '.join(PARTS)}")
    jax.config.update("jax_enable_x64", True)
    print(machine(), flush=True)
    for part in settings.parts or PARTS:
        PARTS[part](settings.runs, settings.seed)


if __name__ == "__main__":
    main()
