"""What a release promises, as data: seeded runs, stored objects, and the public surface.

`python tests/release/pins.py FOLDER` records them with the installed release. It uses public names
alone, so that it runs on any release.
"""

import hashlib
import importlib
import inspect
import json
import pickle
import re
import sys
from pathlib import Path

import cloudpickle
import gymnasium as gym
import numpy as np
import typer

from repeater_gym import Chain, baselines, exact, local, policies, simulate

ID = "RepeaterChain-v0"
MODULES = ("", ".exact", ".policies", ".baselines", ".local")
NAMES = ("swap-asap", "nested", "doubling", "wait-for-all", "random")
NOISE = {"f_new": 0.99, "tau": 80}
CHAINS = {
    "default": Chain(),
    "discards": Chain(5, 0.6, 0.7, 3, True),
    "uneven": Chain(6, (0.9, 0.3, 0.6, 0.8, 1), (0.5, 1, 0.7, 0.9), 4),
    "no cutoff": Chain(7, 0.4, 0.8, None),
    "no cutoff, discards": Chain(4, 0.4, 0.8, None, True),
    "rare links": Chain(4, 0.05, 0.5, 30),
}
OPTIONS = {
    "plain": {},
    "flags and ages": {"action_mode": "multibinary", "observation": "ages"},
    "continuing": {"continuing": True, **NOISE},
}


def digest(value):
    """Of the numbers in a nest of dicts, sequences and arrays, to nine decimals."""
    if isinstance(value, dict):
        value = [[key, digest(value[key])] for key in sorted(value)]
    elif isinstance(value, list | tuple) or getattr(value, "dtype", None) == np.dtype(object):
        value = [digest(item) for item in value]
    elif value is not None:
        value = (np.round(np.asarray(value, float), 9) + 0.0).tolist()
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:16]


def action(space, *numbers):
    """One that looks random, and does not depend on NumPy's or Gymnasium's generators."""
    word = hashlib.sha256(repr(numbers).encode()).digest()
    if isinstance(space, gym.spaces.Discrete):
        return int.from_bytes(word[:4]) % int(space.n)
    return np.array([byte % 2 for byte in word[: space.n]], np.int8)


def play(env, steps=300):
    """The digest of what a single, a vector or a local environment does from here on."""
    seen = []
    for t in range(steps):
        if isinstance(env, gym.vector.VectorEnv):
            chosen = [action(env.single_action_space, t, i) for i in range(env.num_envs)]
            seen.append(env.step(np.array(chosen)))
        elif isinstance(env, gym.Env):
            seen.append(env.step(action(env.action_space, t)))
            if any(seen[-1][2:4]):
                seen.append(env.reset())
        else:
            seen.append(env.step({a: action(env.action_space(a), t, a) for a in env.agents}))
            if not env.agents:
                seen.append(env.reset())
    return digest(seen)


def seeded(env):
    return digest(env.reset(seed=7)) + play(env)


def sampled(chain, policy):
    run = simulate(chain, policy, 200, 3, **NOISE)
    return digest([run.times, run.fidelities, run.mean, run.interval, run.unfinished])


def swap_when_old(obs):
    return 0b111 if obs[2::4].max() > 0 else 0b101


def trajectories():
    found = {}
    for name, chain in CHAINS.items():
        for label, options in OPTIONS.items():
            options = {"chain": chain, "max_episode_steps": 40} | options
            found[f"single | {name} | {label}"] = seeded(gym.make(ID, **options))
            for mode in ("next_step", "same_step"):
                envs = gym.make_vec(ID, 3, autoreset_mode=mode, **options)
                found[f"vector, {mode} | {name} | {label}"] = seeded(envs)
        if not chain.discard:
            found[f"local | {name}"] = seeded(local.parallel_env(chain, max_cycles=40, **NOISE))
        for policy in NAMES:
            found[f"simulate | {name} | {policy}"] = sampled(chain, policy)
    coins = policies.stochastic(lambda obs: np.full((len(obs), 8), 1 / 8))
    found["simulate | a callable"] = sampled(Chain(), swap_when_old)
    found["simulate | a stochastic one"] = sampled(Chain(), coins)
    found["simulate | the optimum"] = sampled(Chain(), exact.solve(Chain()).policy)
    return found


def objects():
    """One of each public kind, after use, so that its caches are stored too."""
    best, score = exact.solve(CHAINS["discards"]), exact.score(Chain(4), "random")
    best.policy(gym.make(ID, chain=best.chain).reset(seed=0)[0])
    envs = {
        "env": gym.make(ID, chain=CHAINS["discards"], **NOISE),
        "vector env": gym.make_vec(ID, 3, chain=CHAINS["uneven"], continuing=True),
        "local env": local.parallel_env(),
    }
    for env in envs.values():
        env.reset(seed=1)
        play(env, 5)
    adapter = baselines.RepeaterVecEnv(2)
    adapter.seed(0)
    adapter.reset()
    return envs | {
        "chain": CHAINS["uneven"],
        "solution": exact.solve(Chain(4, 0.5, 0.5, 2)),
        "table policy": best.policy,
        "named policy": policies.named(Chain(), "nested"),
        "batched policy": policies.batched(lambda obs: np.full(len(obs), 7)),
        "rule policy": policies.from_rule(Chain(), lambda links: [1, 2, 3]),
        "team": baselines.search_local(Chain(4, cutoff=1), restarts=0),
        "mistake": score.mistakes[0],
        "score": score,
        "evaluation": exact.evaluate(Chain(4), "swap-asap"),
        "mdp": exact.mdp(Chain(3)),
        "simulation": simulate(Chain(), "nested", 20, 0, **NOISE),
        "task": baselines.TASKS["uneven-5"],
        "results": baselines.Results(baselines.Results.load().rows[:3]),
        "adapter": adapter,
        "error": exact.TooLargeError("too large"),
    }


def behaviour(name, thing):
    """What a stored object does, as text to compare or as numbers to compare closely."""
    if name.endswith("env"):
        return play(thing)
    if name.endswith("policy") or name == "team":
        chain = getattr(thing, "chain", Chain())
        return [exact.evaluate(chain, thing).delivery_time, simulate(chain, thing, 50, 0).mean]
    if name == "solution":
        obs = gym.make_vec(ID, 9, chain=thing.chain).reset(seed=0)[0]
        return [thing.delivery_time, *thing.action_times(obs).flat, *thing.policy(obs).tolist()]
    if name == "score":
        return [thing.gap, thing.optimal, thing.evaluation.std, *(m.cost for m in thing.mistakes)]
    if name == "evaluation":
        return [thing.delivery_time, thing.std, thing.quantile(0.9), *thing.pmf(5)]
    if name == "mdp":
        return digest([thing.slot_states, thing.outcomes.toarray(), thing.actions])
    if name == "simulation":
        return digest([thing.times, thing.fidelities, thing.mean, thing.interval])
    if name == "adapter":
        return digest([thing.step(np.array([7, 5]))[:3] for _ in range(30)])
    if name == "task":
        return f"{thing.name} {thing.chain} {thing.steps}"
    if name == "results":
        return [line["median_gap"] for line in thing.summary()]
    if name == "mistake":
        return [thing.action, thing.best_action, thing.visits, thing.cost]
    return str(thing)


def acts(model):
    obs = gym.make_vec(ID, 300, p=0.6, continuing=True)
    obs.reset(seed=0)
    for _ in range(3):
        seen = obs.step(np.arange(300) % 8)[0]
    return digest(model.predict(seen, deterministic=True)[0])


def parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def surface():
    """Every public name with its arguments, each class's members, and each command's flags."""
    from repeater_gym.cli import app

    found = {}
    for module in MODULES:
        public = importlib.import_module(f"repeater_gym{module}")
        for name in public.__all__:
            thing, path = getattr(public, name), f"{public.__name__}.{name}"
            plain = inspect.isfunction(thing) or inspect.isclass(thing)
            found[path] = parameters(thing) if plain and name != "TooLargeError" else []
            if inspect.isclass(thing):
                found[path] = [one for one in found[path] if not one[0].startswith("_")]
                members = {*vars(thing), *getattr(thing, "__dataclass_fields__", ())}
                for member in (one for one in members if not one.startswith("_")):
                    method = vars(thing).get(member)
                    found[f"{path}.{member}"] = (
                        parameters(method) if inspect.isfunction(method) else []
                    )
    for name, command in typer.main.get_command(app).commands.items():
        for one in command.params:
            found[f"repeater-gym {name} {one.opts[0]}"] = []
    return found


def record(folder):
    from stable_baselines3 import DQN, PPO

    folder.mkdir(parents=True)
    stored = {}
    for name, thing in objects().items():
        data = (cloudpickle if name in ("batched policy", "rule policy", "team") else pickle).dumps(
            thing
        )
        (folder / f"{name.replace(' ', '-')}.pickle").write_bytes(data)
        stored[name] = behaviour(name, pickle.loads(data))
    specs = {}
    for name, env in {
        "single": gym.make(ID, n=4, p=0.5, discard=True, continuing=True),
        "vector": gym.make_vec(ID, 3, n=4, cutoff=None),
    }.items():
        specs[name] = [env.spec.to_json(), seeded(env)]
    models = {
        name: acts(kind.load(folder.parent / f"{name}-0.1.zip"))
        for name, kind in (("ppo", PPO), ("dqn", DQN))
    }
    pins = {"seeds": trajectories(), "stored": stored, "specs": specs, "models": models}
    text = json.dumps(pins | {"surface": surface()}, sort_keys=True, indent=0)
    (folder / "pins.json").write_text(re.sub(r"(?<!\{)\n(?!\}|.*\": )", "", text) + "\n", "utf-8")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
