"""What the commands print: tables for people, or one JSON object."""

import json
import math
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from typing import Any

from repeater_gym.chain import Chain
from repeater_gym.drawing import formatting, render
from repeater_gym.drawing.formatting import percent, slots
from repeater_gym.exact import Mistake, Score
from repeater_gym.slot import actions
from repeater_gym.slot.links import Links, links_text


def print_json(record: dict[str, Any]) -> None:
    print(json.dumps(_finite(record), allow_nan=False))


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_table(
    title: str, header: Sequence[str], rows: Iterable[Sequence[Any]], names: int = 1
) -> None:
    print(f"{title}\n\n{formatting.table(header, rows, names)}")


def print_mistakes(chain: Chain, mistakes: Sequence[Mistake], count: int) -> None:
    if not mistakes:
        print("\nIt makes no mistake.")
        return
    print(f"\nThe worst {min(count, len(mistakes))} of its {len(mistakes):,} mistakes:")
    for rank, mistake in enumerate(mistakes[:count], 1):
        print(
            f"\n{rank}. Costs {mistake.cost:.4g} slots, in {mistake.visits:.4g} visits an episode"
        )
        print(
            "".join(f"   {line}" for line in render.as_text(chain, mistake.links).splitlines(True)),
            end="",
        )
        did, best = (
            _in_words(chain, mistake.links, a) for a in (mistake.action, mistake.best_action)
        )
        print(f"   It {did}; the optimum {best}.")


def _in_words(chain: Chain, links: Links, action: int) -> str:
    swaps, drops = actions.described(chain, links, action)
    parts = [f"swaps at {', '.join(map(str, swaps))}"] * bool(swaps)
    parts += [f"drops {links_text(drops)}"] * bool(drops)
    return " and ".join(parts) or "waits"


def score_record(chain: Chain, score: Score) -> dict[str, Any]:
    figures = {name: getattr(score, name) for name in ("delivery_time", "optimal", "gap")}
    return figures | {"error_bound": score.evaluation.error_bound, "chain": asdict(chain)}


def print_scores(chain: Chain, scores: dict[str, Score]) -> None:
    rows = [[name, slots(s.delivery_time), percent(s.gap)] for name, s in scores.items()]
    optimal = ["optimal", slots(next(iter(scores.values())).optimal), ""]
    print_table(str(chain), ["policy", "delivery time", "gap"], [optimal, *rows])
