"""What the benchmarks share: their arguments, and the targets that decide the exit status."""

import argparse
from pathlib import Path


def arguments(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, required=True, help="folder of the validation data")
    return parser


class Targets:
    def __init__(self):
        self.rows = []

    def add(self, name, value, low=None, high=None):
        """Record a figure. Without limits it is only reported."""
        value = float(value)
        met = (low is None or value >= low) and (high is None or value <= high)
        limits = [f"{sign} {x:g}" for sign, x in ((">=", low), ("<=", high)) if x is not None]
        self.rows.append((name, value, " and ".join(limits), met))

    def report(self):
        """Print the table, and return the exit status."""
        print("\n| Figure | Measured | Target | |\n| --- | --- | --- | --- |")
        for name, value, limits, met in self.rows:
            verdict = limits and ("met" if met else "MISSED")
            print(f"| {name} | {value:.4g} | {limits} | {verdict} |")
        return int(not all(met for *_, met in self.rows))
