import csv
import shutil
import warnings
from pathlib import Path

import pytest
from pytest import approx

from repeater_gym import exact
from repeater_gym.exact import grid

GRID = {"n": 5, "p": [0.3, 0.9, (0.9, 0.3, 0.6, 0.8)], "p_s": [0.5, 1], "cutoff": [2, None]}


def test_the_command_writes_the_reference_values_and_marks_what_it_cannot_solve(cli):
    ran = cli(
        "sweep --n 30 --n 5 --p 0.3:0.9:0.1 --p-s 0.5 --cutoff 2:6:4 --cutoff None --out s.csv"
    )
    with Path("s.csv").open() as file:
        rows = {(row["n"], row["p"], row["cutoff"]): row for row in csv.DictReader(file)}
    assert len(rows) == 2 * 7 * 3
    assert float(rows["5", "0.9", "6"]["advantage"]) == approx(0.132, abs=5e-4)
    assert float(rows["5", "0.5", "none"]["swap_asap"]) == approx(19.05445665)
    assert (rows["30", "0.7", "2"]["status"], rows["30", "0.7", "2"]["optimal"]) == (
        "too large",
        "",
    )
    assert "21 could not be solved" in ran.out


def test_each_row_is_on_disk_before_the_next_is_solved(tmp_path, monkeypatch):
    out, seen, solve = tmp_path / "s.csv", [], grid.solve

    def interrupted(chain, **more):
        seen.append(len(out.read_text().splitlines()) - 1)
        if len(seen) == 3:
            raise KeyboardInterrupt
        return solve(chain, **more)

    monkeypatch.setattr(grid, "solve", interrupted)
    with pytest.raises(KeyboardInterrupt):
        exact.sweep(**GRID, out=out, workers=1)
    assert seen == [0, 1, 2]


def test_after_a_kill_at_any_byte_only_the_missing_rows_are_done(tmp_path, solved):
    out, small = tmp_path / "s.csv", {"n": 3, "p": [0.5, 0.9], "workers": 1}
    rows, whole = exact.sweep(**small, out=out), out.read_bytes()
    for size in range(whole.index(b"\n") + 1, len(whole)):
        out.write_bytes(whole[:size])
        solved.clear()
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            assert exact.sweep(**small, out=out) == rows
        assert len(solved) == 2 - whole[:size].count(b",ok")
        assert out.read_bytes().rstrip() == whole.rstrip()


def with_decimal_commas(text):
    return text.replace(",", ";").replace(".", ",").replace("\n", "\r\n").encode("cp1252")


def sorted_with_notes(text):
    header, *rows = text.splitlines()
    return "\n".join(
        ["My grid", f"note,{header.upper()}", "", *(f'"café, ok",{row}' for row in sorted(rows))]
    ).encode("cp1252")


def rounded(text):
    def cell(x):
        try:
            return f"{float(x):.6E}"
        except ValueError:
            return x

    return "\n".join(",".join(map(cell, line.split(","))) for line in text.splitlines()).encode()


@pytest.mark.parametrize(
    "save_again",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace(",", "\t").encode("utf-16"),
        lambda text: "\r".join(
            '"' + line.replace(",", '","') + '"' for line in text.splitlines()
        ).encode(),
        with_decimal_commas,
        sorted_with_notes,
        rounded,
    ],
)
def test_a_file_saved_again_by_a_spreadsheet_is_taken_up_and_kept(save_again, tmp_path, solved):
    out = tmp_path / "s.csv"
    exact.sweep(**GRID, out=out)
    out.write_bytes(saved := save_again(out.read_text()))
    solved.clear()
    for _ in range(2):
        rows = exact.sweep(**GRID | {"p_s": [0.5, 1, 0.75]}, out=out)
    assert [chain.p_s for chain in solved] == [0.75] * 6
    assert out.read_bytes().startswith(saved)
    assert (rows[1]["p"], rows[1]["optimal"]) == (0.9, approx(8.316613823))


@pytest.mark.parametrize(
    "content", [b"name,age\nAda,36\n", b"n,p\n5,0.9\n", b"PK\x03\x04\x00\xff" * 99, b"\n"]
)
def test_a_file_that_is_not_a_sweeps_is_left_alone(content, tmp_path):
    (tmp_path / "mine.csv").write_bytes(content)
    with pytest.raises(ValueError, match=r"mine\.csv exists, but is not a sweep's"):
        exact.sweep(out=tmp_path / "mine.csv")
    assert (tmp_path / "mine.csv").read_bytes() == content


def test_rounded_probabilities_find_their_chain_and_close_ones_stay_apart(tmp_path, solved):
    out, ps = tmp_path / "s.csv", [1 / 3, 1 - 1e-12, 1]
    rows = exact.sweep(p=ps, out=out)
    out.write_text(out.read_text().replace(repr(1 / 3), "0.333333333"))
    assert exact.sweep(p=ps, out=out) == rows
    assert sorted(chain.p for chain in solved) == ps


def test_a_row_that_cannot_be_read_is_named_kept_and_done_again(tmp_path, solved):
    out = tmp_path / "s.csv"
    exact.sweep(out=out)
    out.write_text(damaged := out.read_text().replace("8.31", "#8.31"))
    with pytest.warns(UserWarning, match="line 2: optimal is '#8.31"):
        exact.sweep(out=out)
    assert len(solved) == 2
    assert out.read_text().startswith(damaged)


def test_the_sweep_file_of_release_0_1_opens(tmp_path, solved):
    out = shutil.copy(Path(__file__).parents[1] / "data" / "sweep-0.1.csv", tmp_path)
    assert exact.sweep(**GRID, out=out)[0]["optimal"] == approx(95.50246913)
    assert not solved


@pytest.mark.parametrize("axes", [{"n": range(3, 10**12)}, {"p": [0.5] * 400, "p_s": [0.5] * 400}])
def test_a_sweep_past_the_limit_is_refused(axes):
    with pytest.raises(exact.TooLargeError, match="past the limit"):
        exact.sweep(**axes)
