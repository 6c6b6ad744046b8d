"""The options that describe a chain. A field added here appears in each command that takes one."""

import inspect
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import wraps
from typing import Annotated, Any

from typer import Option

from repeater_gym.chain import Chain, ages_are_summed
from repeater_gym.cli import parsing
from repeater_gym.fidelity import SWAP_AGES, SecretKey, checked_noise, cutoff_for_fidelity
from repeater_gym.hardware import Hardware
from repeater_gym.support import checks

Text = str | None

_CHAIN, _FIDELITY, _HARDWARE = "The chain", "Fidelity and secret key", "Hardware"

# Each of these is refused beside any of the flags that follow it, for the reason at the end.
_CLASHES = (
    ("p", ("km", "efficiency", "loss"), "--km and --efficiency stand in for --p"),
    ("tau", ("coherence",), "--coherence stands in for --tau"),
    ("f_min", ("cutoff",), "--f-min sets the cutoff"),
    ("f_min", ("key",), "for key, each delivery counts by its own fidelity"),
)


def _flag(panel: str, flag: str, metavar: str | None, text: str, default: Any = False) -> Any:
    return Option(flag, metavar=metavar, help=text, show_default=default, rich_help_panel=panel)


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


@dataclass(frozen=True)
class Setting:
    """What the flags describe: a chain, and the terms in which its figures are reported.

    Attributes:
        noise: `f_new` and `tau`, if they are known.
        slot: A slot in seconds, likewise.
    """

    chain: Chain
    noise: dict[str, float] | None = None
    slot: float | None = None
    hardware: Hardware | None = None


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
        Text, _flag(_CHAIN, "--cutoff", "SLOTS", "The age at which links drop, or none.", "2")
    ] = None
    discard: Annotated[bool, _flag(_CHAIN, "--discard", None, "Let the agent drop links.")] = False
    swap_age: Annotated[
        Text, _flag(_CHAIN, "--swap-age", "max|sum", "How a swap combines links' ages.", "max")
    ] = None
    f_new: Annotated[Text, _flag(_FIDELITY, "--f-new", "F", "The fidelity of a new link.")] = None
    tau: Annotated[Text, _flag(_FIDELITY, "--tau", "SLOTS", "A stored pair's lifetime.")] = None
    f_min: Annotated[
        Text, _flag(_FIDELITY, "--f-min", "F", "In place of --cutoff: least delivered fidelity.")
    ] = None
    key: Annotated[
        bool, _flag(_FIDELITY, "--key", None, "Aim for secret key, with summed ages and discards.")
    ] = False
    km: Annotated[
        Text, _flag(_HARDWARE, "--km", "KM", "In place of --p: a segment's length. Uneven: 20,35")
    ] = None
    efficiency: Annotated[
        Text, _flag(_HARDWARE, "--efficiency", "P", "With --km: p, if the fibre lost nothing.")
    ] = None
    loss: Annotated[Text, _flag(_HARDWARE, "--loss", "DB", "Fibre loss, in dB/km.", "0.2")] = None
    coherence: Annotated[
        Text, _flag(_HARDWARE, "--coherence", "SECONDS", "In place of --tau: the same in seconds.")
    ] = None
    slot: Annotated[
        Text, _flag(_HARDWARE, "--slot", "SECONDS", "From one attempt to the next.", "km / 200,000")
    ] = None

    def setting(
        self, base: Chain | None = None, reports: Callable[[Chain], bool] = lambda chain: False
    ) -> Setting:
        """`base`, by default the default chain, with whatever the flags change.

        `reports` tells whether the command can report the fidelity that a chain delivers.
        """
        self._check_together()
        hardware = self._hardware()
        chain = self._plain_chain(base or Chain(), hardware)
        key = base.objective if base else None
        noise = vars(key).copy() if key else {}
        if self.f_new is not None:
            noise["f_new"] = self._number("f_new")
        if self.tau is not None or (hardware and hardware.coherence):
            noise["tau"] = hardware.tau if hardware and hardware.coherence else self._number("tau")
        if self.key or key:
            chain = self._key_chain(chain, noise, keep_states=bool(base and ages_are_summed(base)))
        elif self.f_min is not None:
            _check_whole(noise, "--f-min")
            f_min, rule = self._number("f_min"), chain.swap_age
            longest = cutoff_for_fidelity(n=chain.n, f_min=f_min, swap_age=rule, **noise)
            chain = replace(chain, cutoff=longest)
        elif self.f_new is not None or self.tau is not None:
            if len(noise) < 2 or not reports(chain):
                raise ValueError(_spare_noise("--tau" if self.f_new is None else "--f-new"))
        elif noise and self.cutoff is None and base is None:
            warnings.warn(
                f"--coherence changes nothing here: the cutoff is {chain.cutoff} slots. "
                "Give --cutoff, or --f-new with --f-min or --key.",
                stacklevel=2,
            )
        return Setting(
            chain,
            vars(checked_noise(**noise)) if len(noise) == 2 else None,
            hardware.slot if hardware else None,
            None if self.km is None else hardware,
        )

    def _has(self, name: str) -> bool:
        return getattr(self, name) not in (None, False)

    def _number(self, name: str) -> Any:
        text = getattr(self, name)
        if name in ("tau", "coherence") and text.strip().lower() in ("inf", "infinity"):
            return math.inf
        return PARSERS.get(name, parsing.number)(flag_of(name), text)

    def _check_together(self) -> None:
        for name, others, reason in _CLASHES:
            for other in filter(self._has, others if self._has(name) else ()):
                raise ValueError(
                    f"Both {flag_of(name)} and {flag_of(other)} were given, but {reason}. "
                    "Give one or the other."
                )
        for name, needs in (("km", "efficiency"), ("efficiency", "km"), ("loss", "km")):
            if self._has(name) and not self._has(needs):
                raise ValueError(
                    f"{flag_of(name)} was given without {flag_of(needs)}. "
                    "Give both --km and --efficiency, as in --km 20 --efficiency 0.01."
                )
        if self._has("coherence") and not (self._has("km") or self._has("slot")):
            raise ValueError(
                "--coherence is in seconds, but nothing says how long a slot is. "
                "Give --km and --efficiency, or --slot. Or give --tau, in slots."
            )

    def _hardware(self) -> Hardware | None:
        names = ("km", "efficiency", "coherence", "slot", "loss")
        given = {name: self._number(name) for name in filter(self._has, names)}
        return Hardware(**{"km": 0, "efficiency": 1} | given) if given else None

    def _plain_chain(self, base: Chain, hardware: Hardware | None) -> Chain:
        given = {
            name: self._number(name) for name in filter(self._has, ("n", "p", "p_s", "cutoff"))
        }
        if self.swap_age is not None:
            given["swap_age"] = checks.one_of("--swap-age", self.swap_age, SWAP_AGES)
        if hardware and self.km is not None:
            given["p"], segments = hardware.p, checks.nodes(given.get("n", base.n)) - 1
            for name in ("km", "efficiency"):
                if isinstance(values := getattr(hardware, name), tuple) and len(values) != segments:
                    raise ValueError(
                        f"{flag_of(name)} has {len(values)} values, but the chain has {segments} "
                        "segments. Give one for all, or one for each. Write decimals with a point."
                    )
        return replace(base, **given, discard=base.discard or self.discard, objective=None)

    def _key_chain(self, chain: Chain, noise: dict[str, float], keep_states: bool) -> Chain:
        """`keep_states` is for a file's chain: its policy acts only on the states that it knows."""
        if self.f_min is not None:
            raise ValueError("--f-min was given, but the file's chain is for key. Leave it out.")
        if self.swap_age is not None and chain.swap_age == "max":
            raise ValueError("--swap-age is max, but --key needs summed ages. Leave it out.")
        if chain.cutoff is None and self.cutoff is not None:
            raise ValueError(
                "--cutoff is none, but --key needs ages. Leave it out: no cutoff gives more key "
                "than the one that --key then takes."
            )
        _check_whole(noise, "--key")
        if keep_states:
            return replace(chain, objective=SecretKey(**noise))
        cutoff = None if self.cutoff is None else chain.cutoff
        return Chain.for_key(chain.n, chain.p, chain.p_s, cutoff=cutoff, **noise)


PARSERS: dict[str, Callable[[str, str], Any]] = {
    "cutoff": parsing.cutoff,
    **dict.fromkeys(("p", "p_s", "km", "efficiency"), parsing.probabilities),
}


def _check_whole(noise: dict[str, float], wanting: str) -> None:
    flags = {"f_new": "--f-new", "tau": "--tau (or --coherence)"}
    if lacking := [flag for name, flag in flags.items() if name not in noise]:
        raise ValueError(
            f"{wanting} was given without {' and '.join(lacking)}. "
            f"Give all three of {wanting}, --f-new and --tau."
        )


def _spare_noise(flag: str) -> str:
    return (
        f"{flag} changes nothing here. For a cutoff give all three of --f-new, --tau and --f-min, "
        "or for secret key --f-new, --tau and --key. With just the first two, simulate reports "
        "the fidelity, as an exact solve and evaluate do with --swap-age sum."
    )


def with_flags(
    command: Callable[..., None], flags: dict[str, inspect.Parameter], gather: Callable[..., Any]
) -> Callable[..., None]:
    """Show Typer `flags` in place of the command's argument `given`, which gets them gathered."""
    shown: list[inspect.Parameter] = []
    for own in inspect.signature(command).parameters.values():
        shown += flags.values() if own.name == "given" else [own]

    @wraps(command)
    def run(**arguments: Any) -> None:
        command(given=gather(**{name: arguments.pop(name) for name in flags}), **arguments)

    run.__signature__ = inspect.Signature(shown)  # type: ignore[attr-defined]
    run.__annotations__ = {one.name: one.annotation for one in shown}
    return run


def takes_chain(command: Callable[..., None]) -> Callable[..., None]:
    """The command's `given` is a `ChainOptions`."""
    return with_flags(command, {**inspect.signature(ChainOptions).parameters}, ChainOptions)
