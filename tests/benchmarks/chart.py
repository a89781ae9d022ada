"""Draw docs/speedups.svg from the first table of docs/performance.md."""

import re
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parents[2] / "docs"

rows = re.findall(r"^\| `([\w-]+)` \|.*\| \*\*([\d.]+)\*\* \|", (DOCS / "performance.md").read_text(), re.MULTILINE)
plt.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "pede"})
figure, axes = plt.subplots(figsize=(7, 3.6), layout="constrained")
bars = axes.barh([name for name, _ in rows], [float(factor) for _, factor in rows], color="#3b6ea5")
axes.bar_label(bars, [f"{factor}×" for _, factor in rows], padding=3)
axes.set_xlabel("speed relative to the Fortran")
axes.invert_yaxis()
axes.spines[["top", "right"]].set_visible(False)
figure.savefig(DOCS / "speedups.svg", metadata={"Date": None, "Creator": None})
