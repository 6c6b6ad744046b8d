"""Copies of the environments in a `SubprocVecEnv`'s workers, which stay in those processes.

To ask a worker for its environment would end it, if that cannot be pickled. So each is sent a
guest, which copies the environment there, and answers the usual commands from the copy.
"""

import pickle
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace
from typing import Any

import gymnasium as gym

from repeater_gym.agents.copying import Copier, contained
from repeater_gym.agents.intake import layers

_GUEST = "repeater_gym_guest"


class _Guest:
    """The worker calls this as a method of its environment."""

    def __init__(self) -> None:
        self._copy: Any = None
        self._stack = ExitStack()

    def __call__(self, command: str, data: Any) -> bytes:
        env = next(one for one in sys._getframe(1).f_locals.values() if isinstance(one, gym.Env))
        try:
            answer = self._answer(env, command, data)
            owns = filter(layers.is_own, layers.walk(self._copy or env))
            return pickle.dumps((None, answer, [*map(layers.snapshot, owns)]))
        except Exception as error:
            return pickle.dumps((f"{type(error).__name__}: {error}", None, []))

    def _answer(self, env: gym.Env, command: str, data: Any) -> Any:
        from stable_baselines3.common.vec_env.subproc_vec_env import _worker

        if command == "strangers":
            return [type(one).__name__ for one in layers.walk(env) if not layers.is_harmless(one)]
        if command == "leave":
            delattr(env, _GUEST)
            return self._stack.close()
        if self._copy is None:
            self._stack.enter_context(contained())
            self._copy = Copier()(env)
        commands, answers = [(command, data)], list[Any]()

        def receive() -> Any:
            if not commands:
                raise EOFError
            return commands.pop()

        pipe: Any = SimpleNamespace(recv=receive, send=answers.append, close=lambda: None)
        maker: Any = SimpleNamespace(var=lambda: self._copy)
        _worker(pipe, pipe, maker)
        return answers[0]


class Pipe:
    """Stands in for the pipe to a worker, and leads to its guest."""

    def __init__(self, remote: Any) -> None:
        self.snapshots: list[layers.Snapshot] = []
        self._remote, self._unanswered = remote, 0

    def send(self, message: tuple[str, Any]) -> None:
        self._remote.send(("env_method", (_GUEST, message, {})))
        self._unanswered += 1

    def recv(self) -> Any:
        error, answer, self.snapshots = pickle.loads(self._next())
        if error:
            raise RuntimeError(error)
        return answer

    def _next(self) -> bytes:
        answer = self._remote.recv()
        self._unanswered -= 1
        return answer

    def leave(self) -> None:
        self.send(("leave", None))
        while self._unanswered:
            self._next()


def has_workers(layer: Any) -> bool:
    return layers.is_a(layer, "stable_baselines3.SubprocVecEnv")


def can_answer(vector: Any) -> bool:
    return not (vector.closed or vector.waiting) and all(p.is_alive() for p in vector.processes)


@contextmanager
def pipes_to_copies(vector: Any) -> Iterator[list[Pipe]]:
    with ExitStack() as stack:
        pipes = []
        for remote in vector.remotes:
            remote.send(("set_attr", (_GUEST, _Guest())))
            remote.recv()
            pipes.append(Pipe(remote))
            stack.callback(pipes[-1].leave)
        yield pipes
