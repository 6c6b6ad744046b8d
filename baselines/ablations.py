"""Three ablations, which show what the baselines' design adds: stock PPO and DQN, and a table."""

from repeater_gym.baselines.ppo_dqn import algorithms
from repeater_gym.baselines.ppo_dqn.stock import StockDQN, StockPPO
from repeater_gym.baselines.tabular.table import Table
from repeater_gym.support.errors import TooLargeError
from repeater_gym.tasks import Task

NAMES = ("table", "ppo-mlp", "dqn-mlp")


def agent_for(name: str, task: Task) -> StockPPO | StockDQN | Table:
    if name != "table":
        algorithms.check_actions(task.chain)
        return (StockPPO() if name == "ppo-mlp" else StockDQN()).fitted(task.steps)
    if not algorithms.has_few_states(task.chain):
        raise TooLargeError(
            f"The task {task.name} has too many states for a table. Give a task with a shorter "
            'chain or cutoff, or the agent "ppo" or "dqn".'
        )
    return Table().fitted(task.steps)
