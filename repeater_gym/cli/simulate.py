"""`repeater-gym simulate`."""

import secrets
from typing import Annotated, Any

from typer import Option

from repeater_gym.cli import options as shared
from repeater_gym.cli import output, parsing, policy_options, simulated, tables
from repeater_gym.cli.chain_options import ChainOptions, takes_chain
from repeater_gym.simulation import monte_carlo


@takes_chain
def simulate(
    policy: policy_options.Policy,
    given: ChainOptions,
    episodes: Annotated[str, Option(metavar="N", help="How many to play.")] = "10000",
    seed: Annotated[
        int | None, Option(metavar="S", help="Repeats a run.", show_default="a new one")
    ] = None,
    max_slots: Annotated[
        str | None, Option(metavar="N", help="Cut an episode short here.", show_default=False)
    ] = None,
    action_mode: policy_options.ActionMode = None,
    observation: policy_options.Observation = None,
    stochastic: policy_options.Stochastic = False,
    json: shared.Json = False,
) -> None:
    """Estimate a policy's delivery time, on a chain of any length. It takes what evaluate takes."""
    count = parsing.count("--episodes", episodes)
    limit = {} if max_slots is None else {"max_slots": parsing.count("--max-slots", max_slots)}
    seed = secrets.randbelow(10**6) if seed is None else seed
    opened = policy_options.opened(policy)
    setting = given.setting(opened.chain, reports=lambda chain: True)
    options: dict[str, Any] = {"action_mode": action_mode, "observation": observation}
    options |= {"deterministic": not stochastic, **limit, **(setting.noise or {})}
    with opened.running():
        run = monte_carlo.simulate(setting.chain, opened.policy, count, seed, **options)
    assumptions = opened.assumptions(setting.chain, run.assumptions)
    if json:
        record = simulated.record(setting, run) | {"seed": seed, "policy": opened.name}
        output.print_json(record | {"assumptions": assumptions})
    else:
        simulated.print_run(setting, opened.name, run, f", with --seed {seed}")
        tables.print_notes(assumptions)
