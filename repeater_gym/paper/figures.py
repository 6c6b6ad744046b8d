"""The paper's ten data figures, each as a PNG with its data beside it as a CSV."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from repeater_gym.drawing import plots
from repeater_gym.paper import data
from repeater_gym.paper.data import CUTOFFS, PS, SWAPS, Rows
from repeater_gym.support import files
from repeater_gym.support.progress import Progress

Drawn = tuple[Rows, plots.Figure]

_P, _N, _CUTOFF = "generation probability $p$", "nodes $n$", r"cutoff $t_\mathrm{cut}$"
_ADVANTAGE = r"$(T_\mathrm{swap} - T_\mathrm{opt})\,/\,T_\mathrm{opt}$"
_FINE_PS = tuple(k / 20 for k in range(2, 21))
_SHARES = {"swap_all": "swaps everything", "swap_none": "swaps nothing"}


def _column(rows: Rows, name: str, **where: Any) -> list[Any]:
    return [row[name] for row in rows if where.items() <= row.items()]


def _line(axes: Any, rows: Rows, x: str, y: str, where: dict[str, Any], **style: Any) -> None:
    axes.plot(_column(rows, x, **where), _column(rows, y, **where), markersize=3.5, **style)


def _swaps(p_s: float) -> str:
    return rf"$p_\mathrm{{s}} = {p_s:g}$"


def _grid(axes: Any, rows: Rows, name: str, p_s: float, decimals: int) -> None:
    shares = np.array([_column(rows, name, p_s=p_s, cutoff=cutoff) for cutoff in CUTOFFS])
    plots.heat_map(axes, PS, CUTOFFS, shares, decimals)
    axes.set(xlabel=_P, ylabel=_CUTOFF)


def delivery_time(*ns: int) -> Drawn:
    rows = data.times(ns, _FINE_PS, (2, 5, 10))
    figure, panels = plots.panels(1, len(ns))
    for axes, n in zip(panels, ns, strict=True):
        for p_s, dashes in zip(SWAPS, ("-", "--"), strict=True):
            for cutoff, colour in zip((2, 5, 10), plots.COLOURS, strict=False):
                label = rf"$t_\mathrm{{cut}} = {cutoff}$, {_swaps(p_s)}"
                where = {"n": n, "p_s": p_s, "cutoff": cutoff}
                _line(axes, rows, "p", "optimal", where, color=colour, ls=dashes, label=label)
        axes.set(xlabel=_P, ylabel=r"$T_\mathrm{opt}$ (slots)", yscale="log", title=f"$n = {n}$")
        axes.legend(fontsize=8, frameon=False)
    return rows, figure


def advantage_map(n: int) -> Drawn:
    rows = data.times(n, PS, CUTOFFS)
    figure, panels = plots.panels(1, 2)
    for axes, p_s in zip(panels, SWAPS, strict=True):
        _grid(axes, rows, "advantage", p_s, 2)
        axes.set_title(f"$n = {n}$, {_swaps(p_s)}")
    figure.suptitle(f"Advantage over swap-asap, {_ADVANTAGE}, in percent")
    return rows, figure


def advantage_lines(x: str, ns: range, ps: tuple[float, ...]) -> Drawn:
    """Against n with a line for each p, or the other way round."""
    rows = data.times(ns, ps, 2)
    by, values = ("p", ps) if x == "n" else ("n", ns)
    figure, panels = plots.panels(1, 2)
    for axes, p_s in zip(panels, SWAPS, strict=True):
        for value, colour in zip(values, plots.shades(len(values)), strict=True):
            style = {"color": colour, "marker": "o", "label": f"${by} = {value}$"}
            _line(axes, rows, x, "advantage", {"p_s": p_s, by: value}, **style)
        if x == "n":
            axes.axvspan(6, ns[-1], color="0.94", zorder=0, label="past the paper")
            axes.set_xticks(ns)
        title = rf"{_swaps(p_s)}, $t_\mathrm{{cut}} = 2$"
        axes.set(xlabel=_N if x == "n" else _P, ylabel=_ADVANTAGE, title=title)
        plots.in_percent(axes.yaxis)
    panels[1].legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize=8, frameon=False)
    return rows, figure


def action_maps() -> Drawn:
    rows = data.action_shares([5], PS, CUTOFFS)
    figure, panels = plots.panels(2, 2)
    for axes, (p_s, name) in zip(
        panels, ((p_s, name) for p_s in SWAPS for name in _SHARES), strict=True
    ):
        _grid(axes, rows, name, p_s, 1)
        axes.set_title(f"{_SHARES[name]}, {_swaps(p_s)}")
    figure.suptitle(
        "Percent of states in which the optimal policy … ($n = 5$; ties go to more swaps)"
    )
    return rows, figure


def actions_against_n() -> Drawn:
    rows = data.action_shares(range(3, 9), [0.3], [2])
    figure, panels = plots.panels(1, 2)
    for axes, (name, title) in zip(panels, _SHARES.items(), strict=True):
        for p_s, colour in zip(SWAPS, plots.COLOURS, strict=False):
            _line(axes, rows, "n", name, {"p_s": p_s}, color=colour, marker="o", label=_swaps(p_s))
        axes.set(xlabel=_N, ylabel="share of states", title=f"The optimal policy {title}")
        axes.legend(frameon=False)
        plots.in_percent(axes.yaxis)
    figure.suptitle(r"$p = 0.3$, $t_\mathrm{cut} = 2$; ties go to more swaps")
    return rows, figure


def distribution() -> Drawn:
    rows = data.distributions()
    figure, panels = plots.panels(1, 2)
    for axes, p in zip(panels, (0.5, 0.9), strict=True):
        sampled, mean = _column(rows, "sampled", p=p), _column(rows, "mean", p=p)[0]
        edges = np.arange(len(sampled) + 1) + 0.5
        axes.stairs(sampled, edges, fill=True, color="#A9CCE8", label=f"{data.SAMPLES:,} episodes")
        _line(axes, rows, "slots", "exact", {"p": p}, color="black", lw=1, label="exact")
        axes.axvline(mean, color=plots.COLOURS[1], label=f"mean, {mean:.2f}")
        title = rf"$n = 5$, $p = {p}$, {_swaps(0.5)}, $t_\mathrm{{cut}} = 2$"
        axes.set(xlabel="delivery time (slots)", ylabel="probability", title=title, xlim=(0, None))
        axes.legend(frameon=False)
    return rows, figure


def state_counts() -> Drawn:
    sizes = sorted({(4, cutoff) for cutoff in range(1, 16)} | {(n, 1) for n in range(3, 10)})
    rows = [data.state_counts(*size) for size in sizes]
    figure, panels = plots.panels(1, 2)
    lines = {
        "total": "all states",
        "with_a_swap": "with a swap available",
        "lower_bound": "lower bound",
    }
    for axes, x, where in zip(panels, ("cutoff", "n"), ({"n": 4}, {"cutoff": 1}), strict=True):
        for (name, label), colour in zip(lines.items(), plots.COLOURS, strict=False):
            style = {"ls": "--"} if name == "lower_bound" else {"marker": "o"}
            _line(axes, rows, x, name, where, color=colour, label=label, **style)
        title = r"$t_\mathrm{cut} = 1$" if x == "n" else "$n = 4$"
        axes.set(xlabel=_N if x == "n" else _CUTOFF, ylabel="states", yscale="log", title=title)
        axes.legend(frameon=False)
    return rows, figure


FIGURES: dict[str, Callable[[], Drawn]] = {
    "delivery-time-n5": partial(delivery_time, 5),
    "advantage-n5": partial(advantage_map, 5),
    "advantage-against-n": partial(advantage_lines, "n", range(3, 10), PS),
    "delivery-time-n3-n4": partial(delivery_time, 3, 4),
    "advantage-n4": partial(advantage_map, 4),
    "advantage-against-p": partial(advantage_lines, "p", range(3, 7), _FINE_PS),
    "actions-n5": action_maps,
    "actions-against-n": actions_against_n,
    "distribution": distribution,
    "state-counts": state_counts,
}


def draw_all(out: files.PathLike) -> list[Path]:
    """Write every figure into the folder `out`. Returns the pictures' paths."""
    paths = [files.check_writable(Path(out) / f"{name}.png") for name in FIGURES]
    with Progress() as bar:
        for done, (path, draw) in enumerate(zip(paths, FIGURES.values(), strict=True)):
            bar.update(path.stem, done / len(paths))
            rows, figure = draw()
            files.write_csv(path.with_suffix(".csv"), list(rows[0]), (row.values() for row in rows))
            plots.save(figure, path)
    return paths
