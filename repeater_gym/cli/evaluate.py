"""`repeater-gym evaluate`."""

from dataclasses import asdict
from typing import Annotated

from typer import Option

from repeater_gym import exact
from repeater_gym.chain import ages_are_summed
from repeater_gym.cli import options as shared
from repeater_gym.cli import output, policy_options, scores, tables
from repeater_gym.cli.chain_options import ChainOptions, takes_chain
from repeater_gym.support import checks


@takes_chain
def evaluate(
    policy: policy_options.Policy,
    given: ChainOptions,
    mistakes: Annotated[int, Option(metavar="K", help="Draw the K costliest mistakes.")] = 0,
    action_mode: policy_options.ActionMode = None,
    observation: policy_options.Observation = None,
    stochastic: policy_options.Stochastic = False,
    json: shared.Json = False,
) -> None:
    """Score a policy exactly. A file's own chain fills in the chain options that you leave out."""
    checks.whole("--mistakes", mistakes, 0)
    opened = policy_options.opened(policy)
    setting = given.setting(opened.chain, reports=ages_are_summed)
    chain = setting.chain
    solved = isinstance(opened.policy, exact.Solution) and opened.chain == chain
    with opened.running():
        score = exact.score(
            chain,
            opened.policy,
            optimum=opened.policy if solved else None,
            action_mode=action_mode,
            observation=observation,
            deterministic=not stochastic,
        )
    assumptions = opened.assumptions(chain, score.assumptions)
    if json:
        record = output.score_record(setting, score)
        record |= {"policy": opened.name, "assumptions": assumptions}
        if mistakes:
            record["mistakes"] = [asdict(mistake) for mistake in score.mistakes[:mistakes]]
        output.print_json(record)
        return
    plain = bool(chain.objective) and opened.name == "swap-asap"
    name = output.swap_asap_name(setting, chain.cutoff) if plain else opened.name
    scores.print_score(setting, name, score, beside_swap_asap=plain)
    tables.print_notes(assumptions)
    if mistakes:
        output.print_mistakes(chain, score.mistakes, mistakes)
