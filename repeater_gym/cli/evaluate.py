"""`repeater-gym evaluate`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from repeater_gym import exact, policies
from repeater_gym.agents import models
from repeater_gym.chain import Chain
from repeater_gym.cli import options as shared
from repeater_gym.cli import output
from repeater_gym.cli.chain_options import ChainOptions, takes_chain
from repeater_gym.support import checks


@takes_chain
def evaluate(
    policy: Annotated[
        str,
        Argument(help=f"A saved solution, a model.zip, or one of: {', '.join(policies.NAMES)}."),
    ],
    given: ChainOptions,
    mistakes: Annotated[int, Option(metavar="K", help="Draw the K costliest mistakes.")] = 0,
    json: shared.Json = False,
) -> None:
    """Score a policy exactly. A file's own chain fills in the chain options that you leave out."""
    checks.whole("--mistakes", mistakes, 0)
    name, agent, own_chain = _policy_named(policy)
    chain = given.chain(own_chain or Chain())
    solved = isinstance(agent, exact.Solution) and agent.chain == chain
    score = exact.score(chain, agent, optimum=agent if solved else None)
    if json:
        record = output.score_record(chain, score) | {"policy": name}
        if mistakes:
            record["mistakes"] = [asdict(mistake) for mistake in score.mistakes[:mistakes]]
        output.print_json(record)
        return
    output.print_scores(chain, {name: score})
    if mistakes:
        output.print_mistakes(chain, score.mistakes, mistakes)


def _policy_named(text: str) -> tuple[str, Any, Chain | None]:
    """The policy's name, the policy, and the chain that it was made for, if it tells."""
    path = Path(text)
    if (path / "model.zip").is_file():
        path /= "model.zip"
    if not path.is_file():
        if path.suffix or len(path.parts) > 1:
            raise FileNotFoundError(f"POLICY is {text}, but there is no such file.")
        name = checks.one_of("POLICY", text, (*policies.NAMES, "FILE.npz", "model.zip"))
        return name, name, None
    if path.suffix.lower() != ".zip":
        solution = exact.load(path)
        return text, solution, solution.chain
    from repeater_gym.baselines.saved import load_model

    model = load_model(path)
    return text, model, models.training_chain(model)
