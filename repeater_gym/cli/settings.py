"""From a chain's options to the chain, and the terms in which its figures are reported."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from repeater_gym.chain import Chain, ages_are_summed, delivered_state, greatest_pace
from repeater_gym.cli import parsing
from repeater_gym.cli.chain_options import CLASHES, ChainOptions, flag_of
from repeater_gym.fidelity import SWAP_AGES, Noise, SecretKey, cutoff_for_fidelity, noise_fields
from repeater_gym.hardware import Hardware, memories_in_slots
from repeater_gym.support import checks

_FIBRE, _MEMORY = ("km", "total_km"), ("coherence", "t2")
_NOISE_ALONE = ("f_new", "tau", "tau_z", "swap_quality", "herald")


@dataclass(frozen=True)
class Setting:
    """What the flags describe.

    Attributes:
        noise: If it is known.
        slot: A slot in seconds, likewise.
        hardware: If it has a fibre.
    """

    chain: Chain
    noise: Noise | None = None
    slot: float | None = None
    hardware: Hardware | None = None


def setting_of(
    given: ChainOptions,
    base: Chain | None = None,
    reports: Callable[[Chain], bool] = lambda chain: False,
) -> Setting:
    """`base`, by default the default chain, with whatever the flags change.

    `reports` tells whether the command can report the fidelity that a chain delivers.
    """
    return completed(given, described(given, base), base, reports)


def described(given: ChainOptions, base: Chain | None = None) -> Setting:
    """The setting with no objective yet, and no cutoff that follows from its noise."""
    _check_together(given)
    chain, key = base or Chain(), base and base.objective
    fields = given.values("n", "p", "p_s", "ageing", "delay")
    lab = _hardware(given, n := checks.nodes(fields.get("n", chain.n)))
    noise = (noise_fields(key) if key else {}) | given.values(*_NOISE_ALONE[:-1])
    if lab and given.has(*_FIBRE):
        fields["p"] = lab.p
    if lab and given.has(*_MEMORY):
        fields["ageing"], noise["tau"], noise["tau_z"] = memories_in_slots(lab, n)
    if lab and given.has("herald"):
        noise["herald"] = lab.herald / lab.slot
    if key and fields.get("p", chain.p) != chain.p and given.has(*_FIBRE):
        _check_times_are_given(given, key)
    if given.has("swap_age") or fields.get("ageing"):
        fields["swap_age"] = checks.one_of("--swap-age", given.swap_age or "sum", SWAP_AGES)
    fields |= {"discard": chain.discard or given.discard, "objective": None}
    chain = replace(chain, **fields)
    if given.has("cutoff"):
        chain = replace(chain, cutoff=_cutoff(given, chain, lab))
    if key or given.has("key", "f_min"):
        _check_whole(noise, "--key" if given.f_min is None else "--f-min")
    known = Noise(**noise) if {"f_new", "tau"} <= noise.keys() else None
    if known:
        delivered_state(chain, known)  # which checks it against the chain
    return Setting(chain, known, lab.slot if lab else None, lab if given.has(*_FIBRE) else None)


def completed(
    given: ChainOptions, setting: Setting, base: Chain | None, reports: Callable[[Chain], bool]
) -> Setting:
    chain, noise = setting.chain, setting.noise
    if noise and (given.key or (base and base.objective)):
        keep_states = bool(base and (ages_are_summed(base) or base.objective))
        return replace(setting, chain=_key_chain(given, chain, noise, keep_states))
    if given.has("f_min"):
        rules: Any = {"swap_age": chain.swap_age, "ageing": chain.ageing, **given.values("f_min")}
        longest = cutoff_for_fidelity(n=chain.n, noise=noise, **rules)
        advice = "Give a higher --f-min, or --cutoff none."
        checks.whole("The cutoff for --f-min", longest or 0, 0, checks.MAX_CUTOFF, advice)
        return replace(setting, chain=replace(chain, cutoff=longest))
    if (spare := [*filter(given.has, _NOISE_ALONE)]) and not (noise and reports(chain)):
        raise ValueError(
            f"{flag_of(spare[0])} changes nothing here. For a cutoff give all three of --f-new, "
            "--tau and --f-min, or for secret key --f-new, --tau and --key. With just the first "
            "two, simulate reports the fidelity, as solve, evaluate and sweep do with "
            "--swap-age sum."
        )
    if not (spare or base or given.has("cutoff")) and (memory := [*filter(given.has, _MEMORY)]):
        warnings.warn(
            f"{flag_of(memory[0])} {'sets no cutoff' if chain.ageing else 'changes nothing here'}: "
            f"the cutoff is {chain.cutoff} slots. Give --cutoff, or --f-new with --f-min or --key.",
            stacklevel=2,
        )
    return setting


def _check_together(given: ChainOptions) -> None:
    for name, others, reason in CLASHES:
        for other in filter(given.has, others if given.has(name) else ()):
            raise ValueError(
                f"Both {flag_of(name)} and {flag_of(other)} were given, but {reason}. "
                "Give one or the other."
            )
    fibre = "Give both --km and --efficiency, as in --km 20 --efficiency 0.01."
    for names, needs, advice in (
        (_FIBRE, ("efficiency",), fibre),
        (("efficiency", "loss", "attenuation_km"), _FIBRE, fibre),
        (("t1",), ("t2",), "Give both, as in --t2 100ms --t1 inf."),
        (("measure_ends",), ("t2", "coherence"), "Give the other memories' time, as in --t2 1s."),
    ):
        for name in filter(given.has, () if given.has(*needs) else names):
            raise ValueError(f"{flag_of(name)} was given without {flag_of(needs[0])}. {advice}")
    for name in filter(given.has, () if given.has(*_FIBRE, "slot") else (*_MEMORY, "herald")):
        raise ValueError(
            f"{flag_of(name)} is in seconds, but nothing says how long a slot is. Give --km and "
            "--efficiency, or --slot." + " Or give --tau, in slots." * (name != "herald")
        )


def _hardware(given: ChainOptions, n: int) -> Hardware | None:
    figures = given.values("km", "efficiency", "coherence", "slot", "loss", "t2", "t1", "herald")
    for name, length in given.values("total_km", "attenuation_km").items():
        length = checks.within(flag_of(name), length, 0, math.inf, "a length in km, above 0")
        if name == "total_km":
            figures["km"] = length / (n - 1)
        else:
            figures["loss"] = 10 / math.log(10) / length
            if not 1 <= length < 800:
                other = "a loss in dB/km" if length < 1 else "metres"
                message = f"--attenuation-km is {length:g}, which is taken in km, but looks like"
                warnings.warn(f"{message} {other}.", stacklevel=2)
    for name in ("km", "efficiency"):
        if isinstance(values := figures.get(name), tuple) and len(values) != n - 1:
            raise ValueError(
                f"{flag_of(name)} has {len(values)} values, but the chain has {n - 1} segments. "
                "Give one for all, or one for each. Write decimals with a point."
            )
    if not figures:
        return None
    return Hardware(**{"km": 0, "efficiency": 1} | figures, measure_ends=given.measure_ends)


def _check_times_are_given(given: ChainOptions, key: SecretKey) -> None:
    """A file holds its times in slots, and another fibre has another slot."""
    lacking = ["--coherence or --t2"] * (key.tau < math.inf and not given.has(*_MEMORY, "tau"))
    if lacking := lacking + ["--herald"] * (key.herald > 0 and not given.has("herald")):
        raise ValueError(
            f"The file's noise is {key}, in slots of its own hardware, but this is another fibre, "
            f"whose slot may differ. Give {' and '.join(lacking)} too, in seconds."
        )


def _cutoff(given: ChainOptions, chain: Chain, lab: Hardware | None) -> Any:
    cutoff = given.values("cutoff")["cutoff"]
    if not isinstance(cutoff, parsing.Seconds):
        return cutoff
    return parsing.whole_slots("--cutoff", cutoff, lab.slot if lab else None) * greatest_pace(chain)


def _key_chain(given: ChainOptions, chain: Chain, noise: Noise, keep_states: bool) -> Chain:
    """`keep_states` is for a file's chain: its policy acts only on the states that it knows."""
    if given.has("f_min"):
        raise ValueError("--f-min was given, but the file's chain is for key. Leave it out.")
    if given.has("swap_age") and chain.swap_age == "max":
        raise ValueError("--swap-age is max, but --key needs summed ages. Leave it out.")
    if chain.cutoff is None and given.has("cutoff") and noise.tau < math.inf:
        raise ValueError(
            "--cutoff is none, but --key needs ages. Leave it out: no cutoff gives more key "
            "than the one that --key then takes."
        )
    if keep_states:
        return replace(chain, objective=SecretKey(**vars(noise)))
    cutoff = chain.cutoff if given.has("cutoff") else None
    key = Chain.for_key(
        chain.n, chain.p, chain.p_s, noise=noise, ageing=chain.ageing, cutoff=cutoff
    )
    return replace(key, discard=False, delay=chain.delay) if chain.delay else key


def _check_whole(noise: dict[str, Any], wanting: str) -> None:
    flags = {"f_new": "--f-new", "tau": "--tau (or --coherence)"}
    if lacking := [flag for name, flag in flags.items() if name not in noise]:
        raise ValueError(
            f"{wanting} was given without {' and '.join(lacking)}. "
            f"Give all three of {wanting}, --f-new and --tau."
        )
