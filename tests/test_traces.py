import random

import numpy as np
import pytest

from bitloop import ModelError
from bitloop._traces import read_trace

R, Y = [0.5, -0.25, 1.0, 0.125], [0.0, 0.75, -1.5, 2e-3]
TIMES = [0, 0.01, 0.02, 0.03]


def lines(*columns, between=",", mark="."):
    return "".join(between.join(str(x).replace(".", mark) for x in row) + "\n" for row in zip(*columns, strict=True))


def read(tmp_path, text, names=("r", "y"), dt=0.01, encoding="utf-8"):
    path = tmp_path / "trace.csv"
    path.write_bytes(text.encode(encoding))
    return read_trace(path, names, dt)


BOTH = {
    "clean": "r,y\n" + lines(R, Y),
    "other order and case": "Y,R\n" + lines(Y, R),
    "semicolons and decimal commas": "r;y\n" + lines(R, Y, between=";", mark=","),
    "tabs": "r\ty\n" + lines(R, Y, between="\t"),
    "tabs and decimal commas": "r\ty\n" + lines(R, Y, between="\t", mark=","),
    "spaces": "  r   y\n" + lines(R, Y, between="   "),
    "quoted decimal commas": '"r","y"\n'
    + "".join(f'"{r}","{y}"\n'.replace(".", ",") for r, y in zip(R, Y, strict=True)),
    "titles and blank rows": "Run 7, bench 2\nsep=,\n\n,,\nr,y\n\n" + lines(R, Y).replace("\n", "\n,\n") + "\n\n",
    "a title that names the inputs": "r and y\nr,y\n" + lines(R, Y),
    "time": "Time (s),r,y\n" + lines(TIMES, R, Y),
    "time last, in ms": "r,y,t [ms]\n" + lines(R, Y, [0, 10, 20, 30]),
    "a row of units": "time,r,y\nms,V,V\n" + lines([-10, 0, 10, 20], R, Y),
    "units in the heading": "r (rad),Y [V]\n" + lines(R, Y),
    "other columns": "note,r,u,y\n" + lines("abcd", R, TIMES, Y),
    "a spreadsheet's index": ",r,y\n" + lines(range(4), R, Y),
    "a time of day": "time,r,y\n" + lines(["12:00:00"] * 4, R, Y),
    "trailing commas": "r,y,\n" + lines(R, Y).replace("\n", ",\n"),
    "numpy's comment heading": "# r,y\n" + lines(R, Y),
    "no heading": lines(R, Y),
    "no heading, and time": lines(TIMES, R, Y),
    "a minus sign": "r,y\n" + lines(R, Y).replace("-", "−"),
    "Windows and old Mac line ends": "r,y\r\n" + lines(R, Y).replace("\n", "\r"),
}


@pytest.mark.parametrize("text", BOTH.values(), ids=BOTH)
def test_every_way_of_saving_gives_the_same_signals(tmp_path, text):
    signals, _ = read(tmp_path, text)
    assert {name: list(values) for name, values in signals.items()} == {"r": R, "y": Y}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings(tmp_path, encoding):
    assert list(read(tmp_path, "Größe in °\nr;y\n" + lines(R, Y, between=";"), encoding=encoding).signals["y"]) == Y


SCOPE = "Model,DS1054\nSample Interval,0.01\nRecord Length,4\n\nTIME,CH1\n"


@pytest.mark.parametrize(
    "text",
    [
        lines(R),
        lines(R, mark=","),
        "e\n" + lines(R, mark=","),
        "Step test\nvolts\n" + lines(R),
        SCOPE + lines(TIMES, R),
        lines(TIMES, R),
    ],
)
def test_a_single_input_needs_no_name(tmp_path, text):
    assert list(read(tmp_path, text, ["e"]).signals["e"]) == R


def test_a_column_taken_without_its_name_is_reported(tmp_path):
    assert read(tmp_path, SCOPE + lines(TIMES, R), ["e"]).note == "Read e from column 2 (CH1)."


@pytest.mark.parametrize(
    ("text", "names", "message"),
    [
        ("r,y\n0,5,0,25\n", "ry", "row 2 has 4 cells where 2 .* decimal commas"),
        ("r,y\n1,2\n3\n", "ry", "row 3 has 1 cells"),
        ("r,y\n1,2\n,4\n", "ry", "row 3, column 1 is empty"),
        ("r,y\n1,2\n3,#DIV/0!\n", "ry", "row 3, column 2 holds '#DIV/0!'"),
        ("r,y\nnan,nan\n3,4\n", "ry", "row 2, column 1 holds 'nan'"),
        ("r,y\n#N/A,#N/A\n3,4\n", "ry", "row 2, column 1 holds '#N/A'"),
        ("r,y\n1,2\n#N/A,4\n", "ry", "row 3, column 1 holds '#N/A'"),
        ("r,y\n1,1e999\n", "ry", "row 2, column 2 .* not a finite number"),
        ("r;y\n0,5;1\n0.5;1\n", "ry", "row 2 has a decimal comma, but row 3 a decimal point"),
        ("r\ty\n1,000\t5\n", "ry", "row 2 holds 1,000, whose mark may be decimal or may group thousands"),
        ("r,r,y\n1,2,3\n", "ry", "row 1 doesn't tell which column is r"),
        ("a,b\n1,2\n", "ry", "row 1 names no column r, y. It has: a, b"),
        ("time,CH1,CH2\n0,1,2\n", "e", "row 1 names no column e"),
        ("t,e\n0,1\n0.01,1\n0.03,1\n", "e", "in row 4 the time is 0.03, but .* 0.02"),
        ("t,e\n0,1\n0.001,1\n", "e", "in row 3 the time is 0.001"),
        ("0,5\n1,25\n", "e", "row 1 can be two columns or one decimal comma"),
        ("0.5,1.5\n0.25,1.5\n", "e", "in row 2 the first column, taken as time"),
        ("0.5\noops\n0.25\n", "e", "row 2, column 1 holds 'oops'"),
        ("1.5,2.5,3.5,4.5\n", "ry", "4 columns and no heading"),
        ("r,y\n", "ry", "no rows of numbers"),
        ("", "e", "no rows of numbers"),
    ],
)
def test_doubt_is_an_error_that_names_the_row(tmp_path, text, names, message):
    with pytest.raises(ModelError, match=message):
        read(tmp_path, text, list(names))


def test_damaged_files_give_signals_or_a_message(tmp_path):
    rng = random.Random(0)
    outcomes = set()
    for _ in range(1500):
        text = list(rng.choice(list(BOTH.values())))
        for _ in range(rng.randint(1, 4)):
            text[rng.randrange(len(text))] = rng.choice(['"', ",", ";", "\n", "", "e", "9" * 400, "(", "\t", "\0", "#"])
        try:
            signals, _ = read(tmp_path, "".join(text))
        except ModelError:
            outcomes.add("refused")
        else:
            outcomes.add("read")
            assert len(signals["r"]) == len(signals["y"]) > 0
            assert np.isfinite(list(signals.values())).all()
    assert outcomes == {"read", "refused"}
