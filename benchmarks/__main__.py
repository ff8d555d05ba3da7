"""Run benchmarks and rewrite their pages: `python -m benchmarks [NAME ...]`."""

import argparse
import compileall
import importlib
import logging
import os
import pkgutil
import platform
from pathlib import Path

from benchmarks import suites
from benchmarks.report import Plot, Section, Target

ROOT = Path(__file__).resolve().parent.parent
PAGES = ROOT / "docs" / "benchmarks"


def cell(value: str | int | float) -> str:
    if isinstance(value, str):
        return value
    return f"{value:,.0f}" if isinstance(value, int) or abs(value) >= 100 else f"{value:.3g}"


def verdict(target: Target) -> str:
    limits = (("at least", target.at_least), ("at most", target.at_most))
    goal = " and ".join(f"{words} {cell(limit)}" for words, limit in limits if limit is not None)
    outcome = "met" if target.met else "**missed**"
    return f"- {target.what}: {cell(target.measured)} (target {goal}; {outcome})"


def draw(plot: Plot, title: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for label, points in plot.lines.items():
        axes.plot(*zip(*points, strict=True), marker="o", label=label)
    axes.set(title=title, xlabel=plot.x_label, ylabel=plot.y_label)
    if plot.log_x:
        axes.set_xscale("log")
    if plot.log_y:
        axes.set_yscale("log")
    else:
        axes.set_ylim(bottom=0)
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    figure.savefig(PAGES / f"{plot.name}.png", dpi=100)


def render(section: Section) -> str:
    rows = [section.header, ["---"] * len(section.header), *section.rows]
    parts = [f"## {section.title}", section.method]
    parts.append("\n".join("| " + " | ".join(map(cell, row)) + " |" for row in rows))
    if section.targets:
        parts.append("\n".join(map(verdict, section.targets)))
    if section.plot:
        draw(section.plot, section.title)
        parts.append(f"![{section.title}]({section.plot.name}.png)")
    return "\n\n".join(parts)


def machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    models = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    processor = next(models, platform.machine())
    return f"{os.cpu_count()} cores of {processor}, {platform.system()}, Python {platform.python_version()}"


def main() -> None:
    known = [module.name for module in pkgutil.iter_modules(suites.__path__)]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(known)}; default all")
    names = parser.parse_args().names or known
    if unknown := set(names) - set(known):
        parser.error(f"no benchmark called {', '.join(sorted(unknown))}")
    PAGES.mkdir(exist_ok=True)
    logging.getLogger("xcipher").setLevel(logging.ERROR)
    for package in (
        "xcipher",
        "fountain",
    ):  # as an installation does, so that commands do not compile at each start
        compileall.compile_dir(ROOT / package, quiet=1)
    for name in names:
        suite = importlib.import_module(f"benchmarks.suites.{name}")
        parts = [f"# {suite.TITLE}", f"Written by `make bench SUITES={name}` on {machine()}."]
        for section in suite.run():
            parts.append(render(section))
            print(parts[-1], end="\n\n", flush=True)
        (PAGES / f"{name}.md").write_text("\n\n".join(parts) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
