"""Draw the figures in docs/figures/ again: python scripts/figures.py"""

import io
from collections.abc import Iterator

from matplotlib.figure import Figure
from PIL import Image

import jaxtag as jt
from benchmarks.places import ROOT


def figures() -> Iterator[tuple[str, Figure]]:
    cod = jt.fit(jt.SingleRelease(M=0.2), jt.example("cod"))
    yield "cod", jt.plot(cod, where={"division": ["2J", "3K", "3L", "3P"]})
    trout = jt.fit(jt.Rates(reporting=0.18), jt.example("lake-trout"))
    yield "residuals", jt.plot(trout, "residuals")
    study = jt.simulate(ROOT / "sims" / "high-reward.toml", replicates=5000)
    yield "histograms", jt.plot(study, parameters=["reporting", "M"])
    yield "cost", jt.plot(jt.design(ROOT / "sims" / "budget.toml", replicates=2000))


def main() -> None:
    for name, figure in figures():
        content = io.BytesIO()
        figure.savefig(content, format="png", dpi=110)
        # A palette makes the file a third of the size.
        small = Image.open(content).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
        small.save(ROOT / "docs" / "figures" / f"{name}.png", optimize=True)


if __name__ == "__main__":
    main()
