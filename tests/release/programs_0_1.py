"""Programs written against release 0.1. They use public names alone, and are never changed."""

import gymnasium as gym
import numpy as np
from pins import ID, NOISE, digest, play, seeded
from stable_baselines3 import DQN, PPO

from repeater_gym import Chain, baselines, exact, local, policies, simulate

NAMES = ("swap-asap", "nested", "doubling", "wait-for-all", "random")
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
SPECS = {
    "single": lambda: gym.make(ID, n=4, p=0.5, discard=True, continuing=True),
    "vector": lambda: gym.make_vec(ID, 3, n=4, cutoff=None),
}
MODELS = {"ppo": (PPO, Chain(), "../ppo-0.1.zip"), "dqn": (DQN, Chain(), "../dqn-0.1.zip")}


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


def acts(model, _chain):
    obs = gym.make_vec(ID, 300, p=0.6, continuing=True)
    obs.reset(seed=0)
    for _ in range(3):
        seen = obs.step(np.arange(300) % 8)[0]
    return digest(model.predict(seen, deterministic=True)[0])
