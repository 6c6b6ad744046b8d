"""Programs written against release 0.2. They use public names alone, and are never changed."""

import csv
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import torch
from pins import ANY, ID, NOISE, action, command, digest, play, seeded
from stable_baselines3 import DQN, PPO

import repeater_gym
from repeater_gym import Chain, Hardware, Task, baselines, exact, local, policies, simulate

NAMES = ("swap-asap", "nested", "doubling", "wait-for-all", "random", "pairing")
TASKS = (
    *("nested-5", "patient-5", "sparse-5", "uneven-5", "nested-7", "sparse-6", "key-4", "key-5"),
    *("open-12", "open-17", "open-33"),
)
SMALL, SUMMED = Chain(4, 0.5, 0.5, 2), Chain(4, 0.5, 0.7, 4, swap_age="sum")
KEY = Chain.for_key(4, 0.4, 0.8, f_new=0.99, tau=20)
LONG_CUTOFF, LONG_KEY = Chain(4, 0.05, 0.5, 5000), Chain.for_key(4, 0.03, 0.5, f_new=0.99, tau=290)
CHAINS = {
    "default": Chain(),
    "discards": Chain(5, 0.6, 0.7, 3, True),
    "summed": SUMMED,
    "summed, uneven, discards": Chain(5, (0.9, 0.3, 0.6, 0.8), (0.5, 1, 0.7), 6, True, "sum"),
    "summed, no cutoff": Chain(5, 0.4, 0.8, None, swap_age="sum"),
    "key": KEY,
    "key, no discards": Chain(4, 0.5, 0.9, 5, False, "sum", KEY.objective),
    "skipped slots": Chain(4, 0.02, 0.8, 60),
    "key, skipped slots": LONG_KEY,
}
OPTIONS = {
    "plain": {},
    "flags and ages": {"action_mode": "multibinary", "observation": "ages"},
    "steady": {"continuing": True, "steady_info": True, **NOISE},
}
SPECS = {
    "single": lambda: gym.make("RepeaterChain-key-4-v0"),
    "vector": lambda: gym.make_vec(ID, 3, n=4, cutoff=5, swap_age="sum", steady_info=True),
}
# PPO and DQN each have one form for chains with few states, and one for chains with many.
MANY_STATES = Chain(4, 0.5, 0.5, 20)
MODELS = {
    f"{name}-{label}": (kind, chain, f"{name}-{label}/model.zip")
    for name, kind in (("ppo", PPO), ("dqn", DQN))
    for label, chain in (("few-states", SMALL), ("many-states", MANY_STATES), ("key", KEY))
} | {
    f"{name}-mlp": (kind, SMALL, f"benchmark/models/small-{name}-mlp-seed0.zip")
    for name, kind in (("ppo", PPO), ("dqn", DQN))
}
BENCHMARKS = (
    (["ppo-mlp", "dqn-mlp", "table"], Task("small", SMALL, 16_000)),
    (["table"], Task("key", KEY, 16_000)),
)
SWEEP = {"n": [3, 4], "p": [0.3, 0.9], "p_s": 0.5, "cutoff": [2, None]}
KEY_SWEEP = "sweep --n 3:4 --km 20 --km 30 --efficiency 0.5 --coherence 0.002 --f-new 0.99 --key"


def write_files():
    for name, (_, chain, path) in MODELS.items():
        if not name.endswith("mlp"):
            baselines.train(name[:3], chain, steps=16_000, out=Path(path).parent)
    baselines.train("graph", Chain(6, 0.9, 0.7, 3), steps=60_000, out="graph")
    benchmarked()
    for name, chain in (("solution", SMALL), ("summed-solution", SUMMED), ("key-solution", KEY)):
        exact.solve(chain).save(f"{name}.npz")
    for name, chain in (("approximation", LONG_CUTOFF), ("key-approximation", LONG_KEY)):
        exact.approximate(chain, max_cutoff=8).save(f"{name}.npz")
    exact.approximate(SMALL).save("proven-approximation.npz")
    exact.sweep(**SWEEP, out="sweep.csv", workers=1)
    command(f"{KEY_SWEEP} --workers 1 --out key-sweep.csv")
    for name in ("sweep.csv", "key-sweep.csv"):  # cut in the third row, as a kill leaves it
        lines = Path(name).read_bytes().splitlines(keepends=True)
        Path(f"unfinished-{name}").write_bytes(b"".join(lines[:3]) + lines[3][:20])


def benchmarked():
    run = partial(baselines.benchmark, seeds=1, out="benchmark", workers=1)
    return [run(agents, task).rows for agents, task in BENCHMARKS]


def sampled(chain, policy, **options):
    run = simulate(chain, policy, 100, 3, **options)
    return digest([run.times, run.fidelities, run.mean, run.rate, run.unfinished])


def trajectories():
    found = {}
    for name, chain in CHAINS.items():
        for label, options in OPTIONS.items():
            options = {"chain": chain, "max_episode_steps": 40} | options
            found[f"single | {name} | {label}"] = seeded(gym.make(ID, **options), 100)
            for mode in ("next_step", "same_step"):
                envs = gym.make_vec(ID, 3, autoreset_mode=mode, **options)
                found[f"vector, {mode} | {name} | {label}"] = seeded(envs, 100)
        if not chain.discard:
            env = local.parallel_env(chain, max_cycles=40, steady_info=True, **NOISE)
            found[f"local | {name}"] = seeded(env, 100)
        for policy in NAMES:
            noise = {} if chain.objective else NOISE
            found[f"simulate | {name} | {policy}"] = sampled(chain, policy, **noise)
    for task in TASKS:
        found[f"task | {task}"] = seeded(gym.make(f"RepeaterChain-{task}-v0"), 100)
    for name, env in (("single", gym.make(ID)), ("vector", gym.make_vec(ID, 3))):
        start = env.reset(seed=2, options={"links": [(0, 2, 1), (2, 3, 0)]})
        env.unwrapped.chain = Chain(p=0.4, p_s=(0.9, 0.6, 1))
        found[f"{name} | given links, and another p"] = digest(start) + play(env, 100)
    coins = policies.stochastic(lambda obs: np.full((len(obs), 32), 1 / 32))
    found["simulate | key | a stochastic one"] = sampled(KEY, coins)
    found["simulate | key | a callable"] = sampled(KEY, lambda obs: 0b11)
    found["simulate | key | the optimum"] = sampled(KEY, exact.solve(KEY).policy)
    return found


def observed(chain, count=40):
    envs = gym.make_vec(ID, count, chain=chain, continuing=True)
    envs.reset(seed=0)
    for t in range(8):
        chosen = [action(envs.single_action_space, t, i) * (t < 4) for i in range(count)]
        obs = envs.step(np.array(chosen))[0]
    return obs


def objects():
    """One of each public kind, after use, so that its caches are stored too."""
    things = {
        "env": gym.make(ID, chain=CHAINS["summed, uneven, discards"], steady_info=True, **NOISE),
        "key env": gym.make(ID, chain=KEY, action_mode="multibinary", observation="ages"),
        "vector env": gym.make_vec(ID, 3, chain=SUMMED, autoreset_mode="same_step", **NOISE),
        "key vector env": gym.make_vec(ID, 3, chain=KEY),
        "local env": local.parallel_env(CHAINS["key, no discards"]),
    }
    for env in things.values():
        env.reset(seed=1)
        play(env, 5)
    adapter = baselines.RepeaterVecEnv(2, chain=KEY)
    adapter.seed(0)
    adapter.reset()
    frontier, near = exact.frontier(KEY), exact.load("key-approximation.npz")
    score, model = exact.score(KEY, "swap-asap"), PPO.load("ppo-few-states/model.zip")
    torch.manual_seed(0)
    members = {"node_1": lambda view: int(view[1] == view[3]), "node_2": torch.nn.Linear(4, 2)}
    members["node_2"].bias.data += torch.tensor([0, 1])
    things |= {
        "chain": CHAINS["summed, uneven, discards"],
        "key chain": KEY,
        "objective": KEY.objective,
        "hardware": Hardware(20, 0.01, 0.1),
        "uneven hardware": Hardware((20, 30), (0.5, 0.1), 0.01, 1e-3, 0.18),
        "task": repeater_gym.TASKS["key-4"],
        "solution": exact.solve(SMALL, "policy"),
        "key solution": exact.solve(KEY),
        "approximation": exact.approximate(LONG_CUTOFF, max_cutoff=8),
        "key approximation": near,
        "proven approximation": exact.approximate(SMALL),
        "estimate": exact.approximate_swap_asap(Chain(3, 0.05, 0.5, 5000)),
        "evaluation": exact.evaluate(SMALL, "random"),
        "summed evaluation": exact.evaluate(SUMMED, "nested"),
        "key evaluation": exact.best_swap_asap(KEY),
        "score": exact.score(SMALL, model),
        "key score": score,
        "mistake": score.mistakes[0],
        "frontier": frontier,
        "point": frontier.best_key,
        "mdp": exact.mdp(SMALL, bunched=True),
        "key mdp": exact.mdp(Chain.for_key(3, 0.4, 0.8, f_new=0.99, tau=20)),
        "simulation": simulate(SUMMED, "pairing", 20, 0, **NOISE),
        "key simulation": simulate(KEY, "swap-asap", 20, 0),
        "table policy": exact.solve(KEY).policy,
        "threshold policy": near.policy,
        "frontier policy": frontier.points[-1].policy,
        "rule policy": policies.from_rule(KEY, lambda links: [1, 2]),
        "batched policy": policies.batched(lambda obs: np.full(len(obs), 3)),
        "stochastic policy": policies.stochastic(lambda obs: np.full((len(obs), 4), 1 / 4)),
        "local policy": policies.local(SMALL, members),
        "searched policy": baselines.search_local(Chain(4, cutoff=1), restarts=0),
        "trained local policy": baselines.train_local(Chain(5, 0.9, 0.2, 4), steps=100_000),
        "graph": baselines.GraphModel.load("graph"),
        "results": baselines.Results.load("benchmark/results.csv"),
        "adapter": adapter,
        "callback": baselines.ExactGapCallback(SMALL, 64),
        "error": exact.TooLargeError("too large"),
    }
    things |= {f"{name} policy": policies.named(SMALL, name, seed=0) for name in NAMES}
    for name, thing in things.items():
        if name != "callback":  # one that has been used holds the model's open files
            behaviour(name, thing)
    return things


def fields(thing, names):
    return {name: getattr(thing, name) for name in names.split()}


def of_chain(chain):
    key = chain.objective and fields(chain.objective, "f_new tau")
    return fields(chain, "n p p_s cutoff discard swap_age") | {"objective": key, "text": str(chain)}


def of_policy(policy):
    chain = getattr(policy, "chain", SMALL)
    found = {"simulated": sampled(chain, policy)}
    if hasattr(policy, "chain"):
        found["actions"] = digest([policy(observed(chain), m) for m in ("discrete", "multibinary")])
    if chain.cutoff < 10:
        found |= fields(exact.evaluate(chain, policy), "delivery_time rate")
    return found


def of_solution(best):
    found = fields(best, "method delivery_time error_bound rate rate_bound")
    found |= {"chain": of_chain(best.chain), "policy": of_policy(best.policy)}
    found["losses"] = best.action_losses(obs := observed(best.chain, 3)).round(6)
    return found if best.chain.objective else found | {"times": best.action_times(obs)}


def of_estimate(estimate):
    return fields(estimate, "delivery_time rate uncertainty") | {"chain": of_chain(estimate.chain)}


def of_approximation(near):
    found = of_estimate(near) | fields(near, "proven cutoffs") | {"policy": of_policy(near.policy)}
    return found | {"simulation": near.simulation and of_estimate(near.simulation)}


def of_evaluation(result):
    found = fields(result, "delivery_time error_bound rate rate_bound std assumptions")
    found |= {"chain": of_chain(result.chain), "pmf": result.pmf(5), "0.9": result.quantile(0.9)}
    if result.chain.swap_age == "sum":
        found["fidelity"] = result.fidelity(**NOISE)
    return found


def of_mistake(mistake):
    return fields(mistake, "links action best_action visits cost")


def of_score(score):
    found = fields(score, "delivery_time optimal gap rate optimal_rate assumptions")
    found["mistakes"] = [*map(of_mistake, score.mistakes[:3])]
    return found | {"evaluation": of_evaluation(score.evaluation)}


def of_point(point):
    return fields(point, "rate fidelity key_rate") | {"policy": of_policy(point.policy)}


def of_mdp(mdp):
    arrays = fields(mdp, "slot_states decision_states delivery pay actions first_choice")
    arrays |= {"generation": mdp.generation.toarray(), "outcomes": mdp.outcomes.toarray()}
    return {name: digest(array) for name, array in arrays.items()}


def of_graph(graph):
    longer = Chain(9, 0.9, 0.7, 3)
    found = fields(graph, "num_timesteps longest") | {"layers": digest(graph.layers)}
    return found | of_policy(graph) | {"longer": digest(graph(observed(longer)))}


def of_callback(callback):
    baselines.train("ppo", SMALL, steps=256, callback=callback)
    return [[steps, gap >= -1e-8] for steps, gap in callback.history[-1:]]


BEHAVIOURS = {
    "env": play,
    "chain": lambda chain: of_chain(chain) | {"known": chain in set(CHAINS.values())},
    "objective": lambda key: fields(key, "f_new tau") | {"equal": key == KEY.objective},
    "hardware": lambda lab: fields(lab, "km efficiency coherence slot loss p tau"),
    "task": lambda task: fields(task, "name steps") | {"chain": of_chain(task.chain)},
    "solution": of_solution,
    "approximation": of_approximation,
    "estimate": of_estimate,
    "evaluation": of_evaluation,
    "score": of_score,
    "mistake": of_mistake,
    "frontier": lambda frontier: {
        "points": [fields(point, "rate fidelity key_rate") for point in frontier.points],
        "best_key": of_point(frontier.best_key),
        "chain": of_chain(frontier.chain),
    },
    "point": of_point,
    "mdp": of_mdp,
    "simulation": lambda run: fields(
        run, "times fidelities mean interval unfinished rate rate_interval assumptions"
    ),
    "policy": of_policy,
    "graph": of_graph,
    "results": lambda results: {"rows": results.rows, "summary": results.summary()},
    "adapter": lambda envs: digest([envs.step(np.array([3, 1]))[:3] for _ in range(30)]),
    "callback": of_callback,
    "error": lambda error: [str(error), isinstance(error, exact.TooLargeError)],
}


def behaviour(name, thing):
    """What a stored object holds and does. The last word of its name is its kind."""
    return BEHAVIOURS[name.split()[-1]](thing)


def acts(model, chain):
    found = {"actions": digest(model.predict(observed(chain, 200), deterministic=True)[0])}
    return found | fields(exact.evaluate(chain, model), "delivery_time rate")


# Keys whose values a later release may improve: bounds, intervals and words.
UNPINNED = {"error_bound", "rate_bound", "uncertainty", "assumptions", "policy"}
UNPINNED |= {"interval", "rate_interval", "fidelity_interval"}


def loosened(value, everything=False):
    if isinstance(value, dict):
        return {k: ANY if k in UNPINNED else loosened(v, everything) for k, v in value.items()}
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return [loosened(item, everything) for item in value]
    return ANY if everything else value


def table_in(path):
    with Path(path).open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def resumed(path):
    if "key" in path:
        rows = command(f"{KEY_SWEEP} --workers 1 --out {path}")["rows"]
    else:
        rows = exact.sweep(**SWEEP, out=path, workers=1)
    return {"rows": loosened(rows), "in the file": loosened(table_in(path), everything=True)}


def written_again(kind, path):
    exact.load(path).save("again.npz")
    exact.load("again.npz").to_csv("policy.csv")
    rows = [{"links": row["links"], "swap": row["swap"]} for row in table_in("policy.csv")]
    return behaviour(kind, exact.load("again.npz")) | {"rows": len(rows), "table": rows[-5:]}


def functions():
    cutoff_for = partial(repeater_gym.cutoff_for_fidelity, n=5, f_new=0.99, f_min=0.9, tau=900)
    found = {
        "names": {name: name in policies.NAMES for name in NAMES},
        "tasks": {name: behaviour("task", repeater_gym.TASKS[name]) for name in TASKS},
        "cutoffs": [cutoff_for(), cutoff_for(swap_age="sum")],
        "secret fraction": [repeater_gym.secret_fraction(f) for f in (0.8, 0.9, 0.99, 1)],
        "hardware": behaviour("hardware", Hardware((20, 30), 0.5, 0.01)),
        "evaluation": of_evaluation(exact.best_swap_asap(KEY)),
        "mdp": of_mdp(exact.mdp(SUMMED)),
        "named": {name: exact.score(Chain(), name).gap for name in NAMES},
    }
    return loosened(found)


LAB = "--km 20 --efficiency 0.5 --coherence 0.002 --f-new 0.99"
COMMANDS = (
    "solve",
    "solve --n 4 --p 0.9,0.3,0.6 --p-s 0.5,1 --cutoff none --method policy --out a.npz --csv a.csv",
    "solve --n 4 --discard --swap-age sum --f-new 0.99 --tau 60 --f-min 0.93",
    f"solve --n 4 {LAB} --loss 0.18 --key",
    "evaluate pairing --n 4 --p 0.5 --slot 1e-3",
    "evaluate swap-asap --n 4 --p 0.9,0.3,0.6 --discard --mistakes 2",
    f"evaluate swap-asap --n 4 {LAB} --key",
    "evaluate solution.npz --p 0.7",
    "evaluate key-solution.npz",
    "evaluate graph --n 5",
    *(f"evaluate {path}" for _, _, path in MODELS.values()),
    "simulate nested --n 9 --p-s 0.9 --cutoff 8 --episodes 200 --seed 0 --f-new 0.99 --tau 80",
    f"simulate swap-asap --n 4 {LAB} --key --episodes 200 --seed 1",
    "simulate approximation.npz --episodes 200 --seed 2 --slot 1e-4",
    "sweep --n 3:4 --p 0.3:0.9:0.3 --swap-age sum --cutoff 3 --workers 1 --out a.csv",
)
# Their figures come from training, or are estimates, so only their keys are pinned.
COMMANDS_WITH_FREE_FIGURES = (
    "solve --n 3 --p 0.05 --cutoff 500 --slot 1e-4 --approximate --max-cutoff 8",
    "train ppo --n 4 --steps 256 --seed 1 --out run",
    "benchmark --task nested-5 --algorithm table --seeds 1 --steps 256 --workers 1 --out run",
)
FRONTIER = "frontier --n 4 --p 0.4 --f-new 0.99 --tau 20 --key"

# Each runs in a copy of the stored files.
USES = {
    "functions": functions,
    "graph.json": lambda: of_graph(baselines.GraphModel.load("graph/graph.json")),
    "results.csv": lambda: behaviour("results", baselines.Results.load("benchmark/results.csv")),
    "results.csv, resumed": benchmarked,  # a run that was done again would have other `seconds`
    FRONTIER: lambda: loosened(command(FRONTIER)),
}
for start in ("", "summed-", "key-"):
    USES[f"{start}solution.npz"] = partial(written_again, "solution", f"{start}solution.npz")
for start in ("", "proven-", "key-"):
    file = f"{start}approximation.npz"
    USES[file] = partial(written_again, "approximation", file)
for start in ("", "key-", "unfinished-", "unfinished-key-"):
    USES[f"{start}sweep.csv"] = partial(resumed, f"{start}sweep.csv")
for line in COMMANDS + COMMANDS_WITH_FREE_FIGURES:
    USES[line] = lambda line=line: loosened(command(line), line in COMMANDS_WITH_FREE_FIGURES)
