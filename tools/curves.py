"""`make curves`: the baselines' exact gap against steps, from their committed results."""

import numpy as np
from matplotlib.ticker import LogLocator

from repeater_gym.baselines import TASKS, Results
from repeater_gym.drawing import plots

FLOOR = 1e-5  # a gap of 0 has no place on a log scale

if __name__ == "__main__":
    rows = [row for row in Results.load().rows if row["curve"]]
    tasks = sorted({row["task"] for row in rows}, key=list(TASKS).index)
    figure, panels = plots.panels(2, 4)
    for axes, task in zip(panels, tasks, strict=True):
        for agent, colour in zip(("ppo", "dqn"), plots.COLOURS, strict=False):
            runs = [row for row in rows if (row["task"], row["agent"]) == (task, agent)]
            curves = np.maximum([row["curve"] for row in runs], FLOOR)
            steps = np.arange(1, curves.shape[1] + 1) / curves.shape[1] * runs[0]["steps"] / 1e6
            axes.plot(steps, curves.T, color=colour, lw=0.7, alpha=0.45)
            axes.plot(
                steps,
                np.median(curves, axis=0),
                color=colour,
                lw=2,
                label=f"{agent.upper()}, median",
            )
        axes.axhline(runs[0]["swap_asap_gap"], color="black", ls="--", lw=1, label="swap-asap")
        axes.set(
            title=task, xlabel="million steps", ylabel="exact gap", yscale="log", xlim=(0, None)
        )
        low, high = axes.get_ylim()
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 500 * low else (1,)))
        axes.yaxis.set_major_formatter(lambda gap, _: f"{100 * gap:g}%")
        axes.yaxis.set_minor_formatter(lambda gap, _: "")
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    plots.save(figure, "docs/images/curves.png", dpi=110)
