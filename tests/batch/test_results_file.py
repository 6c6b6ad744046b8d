"""Users' names and edits, in a benchmark's results file."""

import csv
import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from repeater_gym import Chain, Task
from repeater_gym.batch.csv_records import line_of, records
from repeater_gym.benchmarking.results import Results
from repeater_gym.benchmarking.runs import benchmark


def run(out, task, agent="agent", chain=None):
    """The rows, and how many runs were trained."""
    trained = []
    agents = {agent: lambda task, seed: trained.append(seed) or "swap-asap"}
    task = Task(task, chain or Chain(3), 10)
    return benchmark(agents, task, seeds=1, out=out, workers=1).rows, len(trained)


@pytest.mark.parametrize(
    "name",
    ["task", "agent", " a ", "a\N{NO-BREAK SPACE}b", "a\r=1+1", "a\n@b", " =1+1", "a;=1", '"a'],
)
def test_any_name_stays_text_and_is_resumed(tmp_path, name):
    rows, trained = run(tmp_path, name, "agent" if name == "task" else name)
    assert (rows[0]["task"], trained) == (name, 1)
    assert run(tmp_path, name, "agent" if name == "task" else name) == (rows, 0)
    with (tmp_path / "results.csv").open(newline="", encoding="utf-8") as file:
        _, row = csv.reader(file)
    assert row[0].removeprefix("'") == name
    assert not any(cell.strip().startswith(("=", "@")) for cell in row)


@pytest.mark.parametrize("column", ["reference_rate", "rate"])
def test_a_key_row_that_lost_a_rate_is_named_and_done_again(tmp_path, column):
    chain, path = Chain.for_key(3, 0.5, f_new=0.99, tau=10), tmp_path / "results.csv"
    run(tmp_path, "key", chain=chain)
    with path.open(newline="") as file:
        header, row = csv.reader(file)
    row[header.index(column)] = ""
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([header, row])
    with pytest.warns(UserWarning, match=f"line 2: {column} is ''"):
        assert run(tmp_path, "key", chain=chain)[1] == 1
    with pytest.warns(UserWarning, match="line 2"):
        assert Results.load(path).summary()[0]["median_rate"] > 0


cell = st.text('a1,;"\r\n', max_size=4)


@given(st.lists(st.lists(cell, min_size=12, max_size=12), max_size=3), st.sampled_from(",;\t"))
def test_what_is_written_is_read_by_us_and_by_the_csv_module(table, delimiter):
    table = [["1"] * 40 + row for row in table]
    text = "".join(line_of(row, delimiter) + "\n" for row in table)
    lines = io.StringIO(text, newline="").readlines()
    assert [*csv.reader(lines, delimiter=delimiter)] == table
    assert [record.cells for record in records(lines, 0, delimiter, 52)] == table
