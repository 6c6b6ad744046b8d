import json
import logging
import os
import subprocess
import sys
import textwrap
import warnings

import pytest
from hypothesis import HealthCheck, settings

os.environ["OMP_NUM_THREADS"] = "1"  # test workers share the cores
os.environ["COLUMNS"] = "200"  # notes fold at the terminal's edge, which must not be inherited

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def no_optimum_of_an_earlier_test():
    """The benchmark keeps its optima, and those of the two methods differ in the 13th digit."""
    from repeater_gym.benchmarking import scoring

    scoring._optimum.cache_clear()


@pytest.fixture
def python(tmp_path):
    """Runs a script in a fresh interpreter, and returns what it printed."""

    def run(script, **variables):
        done = subprocess.run(
            [sys.executable, "-c", textwrap.dedent(script)],
            cwd=tmp_path, env=os.environ | variables, capture_output=True, text=True, timeout=240,
        )  # fmt: skip
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


class Ran:
    def __init__(self, code, out, err):
        self.code, self.out, self.err = code, out, err

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def cli(capsys, monkeypatch, tmp_path):
    """Runs the command line in this process, in an empty folder. A traceback fails the test."""
    from repeater_gym.cli import main

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("warnings.formatwarning", warnings.formatwarning)

    def run(line):
        monkeypatch.setattr(sys, "argv", ["repeater-gym", *line.split()])
        with pytest.raises(SystemExit) as ending:
            main()
        logging.disable(logging.NOTSET)
        return Ran(ending.value.code or 0, *capsys.readouterr())

    return run
