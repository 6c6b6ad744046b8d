"""The options that several commands share, and the chain that they describe."""

from dataclasses import replace
from typing import Annotated, Any

from typer import Option

from ..chain import Chain
from ..fidelity import cutoff_for_fidelity
from . import parsing


def _of_chain(flag: str, metavar: str, text: str, default: Any = False) -> Any:
    return Option(
        flag, metavar=metavar, help=text, show_default=default, rich_help_panel="The chain"
    )


Nodes = Annotated[str | None, _of_chain("--n", "N", "Nodes, both ends included.", "5")]
P = Annotated[
    str | None,
    _of_chain("--p", "P", "Chance to generate a link. Uneven: 0.9,0.3,0.6,0.8", "0.9"),
]
PS = Annotated[
    str | None, _of_chain("--p-s", "P", "Chance that a swap succeeds. Uneven: 0.5,1,0.7", "0.5")
]
Cutoff = Annotated[
    str | None, _of_chain("--cutoff", "SLOTS", "The age at which links are dropped, or none.", "2")
]
Discard = Annotated[
    bool, Option("--discard", help="Let the agent drop links.", rich_help_panel="The chain")
]
FNew = Annotated[
    str | None, _of_chain("--f-new", "F", "In place of --cutoff: the fidelity of a new link,")
]
FMin = Annotated[str | None, _of_chain("--f-min", "F", "the least that a delivery may have,")]
Tau = Annotated[str | None, _of_chain("--tau", "SLOTS", "and the memories' lifetime.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object in place of the table.")]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster, not the local cores.")
]
Workers = Annotated[int | None, Option(help="How many local cores to use.", show_default="all")]


def chain_of(
    base: Chain,
    n: str | None,
    p: str | None,
    p_s: str | None,
    cutoff: str | None,
    discard: bool,
    f_new: str | None,
    f_min: str | None,
    tau: str | None,
) -> Chain:
    """`base`, with whatever the flags change."""
    given: dict[str, Any] = {"discard": True} if discard else {}
    for name, text, parse in (
        ("n", n, parsing.number),
        ("p", p, parsing.probabilities),
        ("p_s", p_s, parsing.probabilities),
        ("cutoff", cutoff, parsing.cutoff),
    ):
        if text is not None:
            given[name] = parse("--" + name.replace("_", "-"), text)
    chain = replace(base, **given)
    if f_new is None and f_min is None and tau is None:
        return chain
    if f_new is None or f_min is None or tau is None or cutoff is not None:
        raise ValueError("Give either --cutoff, or all three of --f-new, --f-min and --tau.")
    longest = cutoff_for_fidelity(
        n=chain.n,
        f_new=parsing.number("--f-new", f_new),
        f_min=parsing.number("--f-min", f_min),
        tau=float("inf") if tau.lower() == "inf" else parsing.number("--tau", tau),
    )
    return replace(chain, cutoff=longest)
