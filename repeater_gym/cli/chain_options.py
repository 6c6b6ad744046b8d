"""The options that describe a chain. A field added here appears in each command that takes one."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import wraps
from typing import Annotated, Any

from typer import Option

from repeater_gym.chain import Chain
from repeater_gym.cli import parsing
from repeater_gym.fidelity import cutoff_for_fidelity

Text = str | None


def _flag(flag: str, metavar: str | None, text: str, default: Any = False) -> Any:
    return Option(
        flag, metavar=metavar, help=text, show_default=default, rich_help_panel="The chain"
    )


Discard = Annotated[bool, _flag("--discard", None, "Let the agent drop links.")]


@dataclass(frozen=True)
class ChainOptions:
    """The flags as they were typed."""

    n: Annotated[Text, _flag("--n", "N", "Nodes, both ends included.", "5")] = None
    p: Annotated[
        Text, _flag("--p", "P", "Chance to generate a link. Uneven: 0.9,0.3,0.6,0.8", "0.9")
    ] = None
    p_s: Annotated[
        Text, _flag("--p-s", "P", "Chance that a swap succeeds. Uneven: 0.5,1,0.7", "0.5")
    ] = None
    cutoff: Annotated[
        Text, _flag("--cutoff", "SLOTS", "The age at which links are dropped, or none.", "2")
    ] = None
    discard: Discard = False
    f_new: Annotated[
        Text, _flag("--f-new", "F", "In place of --cutoff: the fidelity of a new link,")
    ] = None
    f_min: Annotated[Text, _flag("--f-min", "F", "the least that a delivery may have,")] = None
    tau: Annotated[Text, _flag("--tau", "SLOTS", "and the memories' lifetime.")] = None

    def chain(self, base: Chain | None = None) -> Chain:
        """`base`, by default the default chain, with whatever the flags change."""
        given: dict[str, Any] = {"discard": True} if self.discard else {}
        for name, parse in (
            ("n", parsing.number),
            ("p", parsing.probabilities),
            ("p_s", parsing.probabilities),
            ("cutoff", parsing.cutoff),
        ):
            if (text := getattr(self, name)) is not None:
                given[name] = parse("--" + name.replace("_", "-"), text)
        chain = replace(base or Chain(), **given)
        f_new, f_min, tau = self.f_new, self.f_min, self.tau
        if f_new is None and f_min is None and tau is None:
            return chain
        if f_new is None or f_min is None or tau is None or self.cutoff is not None:
            raise ValueError("Give either --cutoff, or all three of --f-new, --f-min and --tau.")
        longest = cutoff_for_fidelity(
            n=chain.n,
            f_new=parsing.number("--f-new", f_new),
            f_min=parsing.number("--f-min", f_min),
            tau=float("inf") if tau.lower() == "inf" else parsing.number("--tau", tau),
        )
        return replace(chain, cutoff=longest)


def takes_chain(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of `ChainOptions` in place of the command's argument `given`."""
    flags = inspect.signature(ChainOptions).parameters
    shown: list[inspect.Parameter] = []
    for own in inspect.signature(command).parameters.values():
        shown += flags.values() if own.name == "given" else [own]

    @wraps(command)
    def run(**arguments: Any) -> None:
        command(given=ChainOptions(**{name: arguments.pop(name) for name in flags}), **arguments)

    run.__signature__ = inspect.Signature(shown)  # type: ignore[attr-defined]
    run.__annotations__ = {one.name: one.annotation for one in shown}
    return run
