"""A solved policy as a table from every decision state's key to its action."""

import numpy as np

from repeater_gym.agents.agent import Agent
from repeater_gym.agents.builtin import compiled
from repeater_gym.agents.callables import StatePolicy
from repeater_gym.chain import Chain
from repeater_gym.slot.dynamics import COLUMNS, RIGHT
from repeater_gym.slot.keys import (
    empty_table,
    field_width,
    insert_all,
    look_up,
    mirrored_keys,
    pack,
    unpack,
)
from repeater_gym.support.jit import kernel


def action_table(
    chain: Chain, bunched: bool, decisions: np.ndarray, actions: np.ndarray
) -> np.ndarray:
    table, bits = empty_table(len(decisions) * (1 + bunched)), actions.astype(np.int64)
    if bunched:
        insert_all(table, mirrored_keys(chain, decisions), mirrored_actions(chain, decisions, bits))
    insert_all(table, decisions, bits)
    return table


def table_policy(chain: Chain, table: np.ndarray) -> StatePolicy:
    ask = compiled.CompiledRule(chain, compiled.TABLE, table)
    return StatePolicy(chain, Agent(ask, compiled=(compiled.TABLE, table)))


@kernel
def _mirror_actions(
    keys: np.ndarray, bits: np.ndarray, width: int, state: np.ndarray, out: np.ndarray
) -> None:
    last, repeaters = len(state) - 1, len(state) - 2
    for i in range(len(keys)):
        out[i] = 0
        for flag in range(repeaters):
            out[i] |= ((bits[i] >> flag) & 1) << (repeaters - 1 - flag)
        if bits[i] >> repeaters:
            unpack(keys[i], width, state)
            for left in range(last):
                if (bits[i] >> (repeaters + left)) & 1:
                    out[i] |= 1 << (repeaters + last - state[left, RIGHT])


def mirrored_actions(chain: Chain, keys: np.ndarray, bits: np.ndarray) -> np.ndarray:
    """What does in each state's mirror image what `bits` does in the state."""
    out = np.empty_like(bits)
    _mirror_actions(keys, bits, field_width(chain), np.empty((chain.n, COLUMNS), np.int64), out)
    return out


@kernel
def _pack_all(states: np.ndarray, width: int, out: np.ndarray) -> None:
    for i in range(len(states)):
        out[i] = pack(states[i], width)


def keys_of_states(chain: Chain, states: np.ndarray) -> np.ndarray:
    keys = np.empty(len(states), np.int64)
    _pack_all(states, field_width(chain), keys)
    return keys


@kernel
def _look_up_all(table: np.ndarray, keys: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(keys)):
        out[i] = look_up(table, keys[i])


def looked_up(table: np.ndarray, keys: np.ndarray) -> np.ndarray:
    out = np.empty_like(keys)
    _look_up_all(table, keys, out)
    return out
