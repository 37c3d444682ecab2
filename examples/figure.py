"""What the three experiments of the paper share: their command line and the look of their figures."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt


def options(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    parser.add_argument("--out", type=Path, default=Path(), help="the folder for the figure")
    return parser.parse_args()


def panels(count):
    plt.rcParams.update({"axes.spines.top": False, "axes.spines.right": False, "legend.frameon": False, "font.size": 9})
    return plt.subplots(1, count, figsize=(4.2 * count, 3.4), layout="constrained")[1]


def save(folder, name):
    plt.savefig(folder / name, dpi=110)
    print(f"wrote {folder / name}")
