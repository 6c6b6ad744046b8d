"""The options that describe a chain. A field added here appears in each command that takes one."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Annotated, Any

from typer import Context, Option

from repeater_gym.cli import parsing
from repeater_gym.cli.config import Config

Text = str | None

_CHAIN, _NOISE, _HARDWARE = "The chain", "Fidelity and secret key", "Hardware"

# Each of these is refused beside any of the flags that follow it, for the reason at the end.
CLASHES = (
    (
        "p",
        ("km", "total_km", "efficiency", "loss", "attenuation_km"),
        "--km and --efficiency stand in for --p",
    ),
    ("km", ("total_km",), "--total-km stands in for --km"),
    ("loss", ("attenuation_km",), "--attenuation-km stands in for --loss"),
    ("coherence", ("t2", "t1"), "--t2 and --t1 stand in for --coherence"),
    ("tau", ("coherence",), "--coherence stands in for --tau"),
    ("tau", ("t2", "t1", "measure_ends"), "--tau goes with --tau-z and --ageing, in slots"),
    ("tau_z", ("coherence", "t2", "t1"), "--t1 stands in for --tau-z"),
    ("ageing", ("coherence", "t2", "t1", "measure_ends"), "the memories' times set the ageing"),
    ("f_min", ("cutoff",), "--f-min sets the cutoff"),
    ("f_min", ("key",), "for key, each delivery counts by its own fidelity"),
)
_PARSERS: dict[str, Callable[[str, str], Any]] = {
    "cutoff": parsing.cutoff,
    "ageing": parsing.whole_numbers,
    **dict.fromkeys(("p", "p_s", "km", "efficiency", "f_new", "swap_quality"), parsing.one_or_each),
    **dict.fromkeys(("tau", "tau_z"), parsing.lifetime_in_slots),
    **dict.fromkeys(("coherence", "slot", "herald"), parsing.seconds),
    **dict.fromkeys(("t2", "t1"), parsing.seconds_by_node),
}


def _flag(panel: str, flag: str, metavar: str | None, text: str, default: Any = False) -> Any:
    return Option(flag, metavar=metavar, help=text, show_default=default, rich_help_panel=panel)


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


@dataclass(frozen=True)
class ChainOptions:
    """The flags as they were typed."""

    n: Annotated[Text, _flag(_CHAIN, "--n", "N", "Nodes, both ends included.", "5")] = None
    p: Annotated[
        Text, _flag(_CHAIN, "--p", "P", "Generation probability. Uneven: 0.9,0.3,0.6,0.8", "0.9")
    ] = None
    p_s: Annotated[
        Text, _flag(_CHAIN, "--p-s", "P", "Swap success probability. Uneven: 0.5,1,0.7", "0.5")
    ] = None
    cutoff: Annotated[
        Text, _flag(_CHAIN, "--cutoff", "AGE", "Links drop at it: slots, 50ms, or none.", "2")
    ] = None
    discard: Annotated[bool, _flag(_CHAIN, "--discard", None, "Let the agent drop links.")] = False
    swap_age: Annotated[
        Text, _flag(_CHAIN, "--swap-age", "max|sum", "How a swap combines links' ages.", "max")
    ] = None
    ageing: Annotated[
        Text, _flag(_CHAIN, "--ageing", "K,K,…", "How fast each node's memories decay: 0,1,1,0")
    ] = None
    delay: Annotated[
        Text, _flag(_CHAIN, "--delay", "SLOTS", "For news of a swap to cross a segment.", "0")
    ] = None
    f_new: Annotated[
        Text, _flag(_NOISE, "--f-new", "F", "A new link's fidelity. Uneven: 0.99,0.98")
    ] = None
    tau: Annotated[Text, _flag(_NOISE, "--tau", "SLOTS", "A stored pair's lifetime.")] = None
    tau_z: Annotated[
        Text, _flag(_NOISE, "--tau-z", "SLOTS", "The same in Z: inf for dephasing.", "--tau")
    ] = None
    swap_quality: Annotated[
        Text, _flag(_NOISE, "--swap-quality", "Q", "That a swap adds no noise. Uneven: 1,0.99", "1")
    ] = None
    f_min: Annotated[
        Text, _flag(_NOISE, "--f-min", "F", "In place of --cutoff: least delivered fidelity.")
    ] = None
    key: Annotated[
        bool, _flag(_NOISE, "--key", None, "Aim for secret key, with summed ages and discards.")
    ] = False
    km: Annotated[
        Text, _flag(_HARDWARE, "--km", "KM", "In place of --p: a segment's length. Uneven: 20,35")
    ] = None
    total_km: Annotated[
        Text, _flag(_HARDWARE, "--total-km", "KM", "In place of --km: the whole chain's length.")
    ] = None
    efficiency: Annotated[
        Text, _flag(_HARDWARE, "--efficiency", "P", "With --km: p, if the fibre lost nothing.")
    ] = None
    loss: Annotated[Text, _flag(_HARDWARE, "--loss", "DB", "Fibre loss, in dB/km.", "0.2")] = None
    attenuation_km: Annotated[
        Text, _flag(_HARDWARE, "--attenuation-km", "KM", "In place of --loss: light falls to 1/e.")
    ] = None
    slot: Annotated[
        Text, _flag(_HARDWARE, "--slot", "TIME", "Between attempts: 1e-4 or 100us.", "km / 200,000")
    ] = None
    coherence: Annotated[
        Text, _flag(_HARDWARE, "--coherence", "TIME", "In place of --tau: the same in seconds.")
    ] = None
    t2: Annotated[
        Text, _flag(_HARDWARE, "--t2", "TIME", "Or one memory's T2. By node: 1s,100ms,1s")
    ] = None
    t1: Annotated[
        Text, _flag(_HARDWARE, "--t1", "TIME", "One memory's T1: inf for dephasing.", "--t2")
    ] = None
    herald: Annotated[
        Text, _flag(_HARDWARE, "--herald", "TIME", "A new link's wait for its herald.", "0")
    ] = None
    measure_ends: Annotated[
        bool, _flag(_HARDWARE, "--measure-ends", None, "The end nodes measure at once.")
    ] = False

    def has(self, *names: str) -> bool:
        """Whether any of these was given."""
        return any(getattr(self, name) not in (None, False) for name in names)

    def values(self, *names: str) -> dict[str, Any]:
        """The numbers of those of these flags that were given."""
        return {
            name: _PARSERS.get(name, parsing.number)(flag_of(name), getattr(self, name))
            for name in names
            if self.has(name)
        }


def with_flags(
    command: Callable[..., None], flags: dict[str, inspect.Parameter], gather: Callable[..., Any]
) -> Callable[..., None]:
    """Show Typer `flags` in place of the command's argument `given`, which gets them gathered."""
    shown: list[inspect.Parameter] = []
    for own in inspect.signature(command).parameters.values():
        shown += flags.values() if own.name == "given" else [own]
    for name, kind, default in (("config", Config, None), ("context", Context, None)):
        keyword = inspect.Parameter.KEYWORD_ONLY
        shown.append(inspect.Parameter(name, keyword, default=default, annotation=kind))

    @wraps(command)
    def run(context: Context, config: Any, **arguments: Any) -> None:
        given = {name: arguments.pop(name) for name in flags}
        command(given=gather(**given | _overridden(context, given)), **arguments)

    run.__signature__ = inspect.Signature(shown)  # type: ignore[attr-defined]
    run.__annotations__ = {one.name: one.annotation for one in shown}
    return run


def _overridden(context: Context, given: dict[str, Any]) -> dict[str, Any]:
    """A typed option also wins over those in a file that say the same in another way."""
    sources = {name: getattr(context.get_parameter_source(name), "name", "") for name in given}
    pairs = [(name, other) for name, others, _ in CLASHES for other in others]
    return {
        lost: getattr(ChainOptions, lost)
        for typed, lost in (*pairs, *(pair[::-1] for pair in pairs))
        if (sources[typed], sources[lost]) == ("COMMANDLINE", "DEFAULT_MAP")
    }


def takes_chain(command: Callable[..., None]) -> Callable[..., None]:
    """The command's `given` is a `ChainOptions`."""
    return with_flags(command, {**inspect.signature(ChainOptions).parameters}, ChainOptions)
