"""`search_local`: a local search over the nodes' tables, which scores each team exactly."""

import itertools
import math
from functools import partial

import numpy as np

from repeater_gym import exact, policies
from repeater_gym.chain import Chain, checked_chain
from repeater_gym.slot import observations
from repeater_gym.support import checks
from repeater_gym.support.errors import TooLargeError

MAX_TABLE_ENTRIES = 2_000


def search_local(chain: Chain, *, restarts: int = 8, seed: int = 0) -> policies.StatePolicy:
    """Improve one node's table at a time, by exact evaluation, until no single entry helps.

    A node's table says whether it swaps, for each pair of its links' ages. The search begins at
    swap-asap, and then `restarts` times at a random change of the best team so far.
    """
    nodes = len(observations.node_names(checked_chain(chain)))
    ages = (chain.cutoff or 0) + 1
    if nodes * ages**2 > MAX_TABLE_ENTRIES:
        raise TooLargeError(
            f"n={chain.n} and cutoff={chain.cutoff} give {nodes * ages**2:,} table entries, past "
            f"the search's limit of {MAX_TABLE_ENTRIES:,}. Use train_local."
        )
    generator = np.random.default_rng(checks.seed(seed))
    best_time, best = _descend(chain, np.ones((nodes, ages, ages), bool))
    for _ in range(checks.whole("restarts", restarts, 0)):
        time, tables = _descend(chain, best ^ (generator.random(best.shape) < 0.25))
        if time < best_time:
            best_time, best = time, tables
    return _team_of_tables(chain, best)


def _descend(chain: Chain, tables: np.ndarray) -> tuple[float, np.ndarray]:
    def time() -> float:
        """The slots for a delivery or, for secret key, for a bit."""
        result = exact.evaluate(chain, _team_of_tables(chain, tables), progress=False)
        if not chain.objective:
            return result.delivery_time
        return 1 / result.rate if result.rate else math.inf

    best, unhelpful = time(), 0
    for entry in itertools.cycle(np.ndindex(tables.shape)):  # node by node
        if unhelpful == tables.size:
            break
        tables[entry] ^= True
        if (tried := time()) < best * (1 - 1e-8):
            best, unhelpful = tried, 1
        else:
            tables[entry] ^= True
            unhelpful += 1
    return best, tables


def _read_table(table: np.ndarray, views: np.ndarray) -> np.ndarray:
    left, right = np.rint(views[:, 1::2] * (len(table) - 1)).astype(int).T
    return table[left, right] * (views[:, 0] * views[:, 2]).astype(np.int64)


def _team_of_tables(chain: Chain, tables: np.ndarray) -> policies.StatePolicy:
    agents = (policies.batched(partial(_read_table, table)) for table in tables)
    return policies.local(chain, dict(zip(observations.node_names(chain), agents, strict=True)))
