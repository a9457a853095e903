import csv
import io

import control
import numpy as np
import pytest
from matplotlib.figure import Figure

import bitloop as bl

PLANT = control.tf([4], [1, 3, 2])
DT = 0.01


def pi(**port):
    diagram = bl.Diagram("pi", dt=DT)
    e = diagram.input("e", **(port or {"range": (-1, 1)}))
    total = diagram.delay("total")
    total.next = bl.saturate(total + (0.02 * e).named("step"), -2, 2)
    diagram.output("u", 1.5 * e + total)
    return diagram


@pytest.fixture(scope="module")
def fixed():
    return bl.quantize(pi(), bits=16)


def test_the_real_number_loop_agrees_with_python_control(fixed):
    time = np.arange(800) * DT
    reference = 0.5 * np.sin(time)
    response = bl.simulate(fixed, plant=PLANT, timepts=time, reference=reference)
    loop = control.feedback(control.c2d(control.ss(PLANT), DT) * (1.5 + control.tf([0.02], [1, -1], DT)))
    expected = control.forced_response(loop, time, reference).outputs
    assert np.abs(response.real.plant_outputs - expected).max() < 1e-9
    assert 0 < np.abs(response.plant_outputs - expected).max() < 2e-4
    assert np.array_equal(bl.simulate(pi(), plant=PLANT, reference=reference).outputs, response.real.outputs)
    assert response.plant_states.shape == (2, 800)


def test_the_wrapped_controller_and_a_nonlinear_plant_give_the_same_run(fixed):
    expected = bl.simulate(fixed, plant=PLANT, steps=50, reference=0.5)
    linear = control.ss(PLANT)
    general = control.nlsys(
        lambda t, x, u, _: linear.A @ x + linear.B @ u, lambda t, x, u, _: linear.C @ x, states=2, inputs=1, outputs=1
    )
    assert np.array_equal(bl.simulate(fixed, plant=general, steps=50, reference=0.5).words("u"), expected.words("u"))
    parts = [
        fixed.to_control(),
        control.ss(control.c2d(linear, DT), inputs="u"),
        control.summing_junction(["r", "-y[0]"], "e"),
    ]
    loop = control.interconnect(parts, inputs="r", outputs="u")
    assert np.array_equal(control.input_output_response(loop, expected.time, 0.5).outputs, expected.outputs)


def test_any_block_can_be_probed_after_the_run(fixed):
    inputs = np.linspace(-1, 1, 300)
    response = bl.simulate(fixed, {"e": inputs})
    inputs[:] = 0
    assert np.array_equal(response.words("e"), np.floor(np.linspace(-1, 1, 300) * 2**14 + 0.5))
    assert np.array_equal(response["step"], 0.02 * response["e"])
    assert np.abs(response["total"] - response.real["total"]).max() < 2e-4
    assert np.allclose(response.real["total"][1:], np.cumsum(0.02 * response["e"])[:-1], atol=1e-12)
    with pytest.raises(bl.ModelError, match=r"Did you mean .*total"):
        response["totl"]
    with pytest.raises(bl.ModelError, match="step has no word"):
        response.words("step")


def test_overflows_are_counted_by_block_and_sample():
    diagram = bl.Diagram("wrap")
    x = diagram.input("x", range=(-100, 100), format=bl.Format(True, 8, 0))
    diagram.output("y", bl.cast(x + x, bl.Format(True, 8, 0), overflow="wrap", name="sum"))
    response = bl.simulate(bl.quantize(diagram), [1, 100, 3, 101])
    assert list(response.outputs) == [2, -56, 6, -54]
    assert {block: list(samples) for block, samples in response.overflows.items()} == {"sum": [1, 3], "x": [3]}
    assert "overflow" in " ".join(text.get_text() for text in response.plot(figure=Figure()).axes[0].get_legend().texts)


def test_csv_keeps_names_as_text_and_numbers_exact(tmp_path):
    diagram = bl.Diagram("names", dt=0.1)
    diagram.output('a,"b"\n', diagram.input("=1+1", range=(-1, 1)) / 3)
    response = bl.simulate(bl.quantize(diagram), [0.1, -0.7])
    heading, *rows = csv.reader(io.StringIO(response.to_csv(tmp_path / "run.csv")))
    assert heading == ["time", "'=1+1", 'a,"b"\n']
    assert [float(row[2]) for row in rows] == list(response.outputs)
    assert (tmp_path / "run.csv").read_text() == response.to_csv()


def test_the_band_that_is_drawn_is_the_certified_one(fixed):
    design = bl.verify(fixed, PLANT)
    figure = bl.simulate(design, steps=3000, initial_state=0.05).plot_error(figure=Figure())
    (band,) = figure.axes[0].patches
    assert band.get_height() == design.certificate.radius.certified
    assert np.nanmax(figure.axes[0].lines[0].get_ydata()[-100:]) < band.get_height()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "Give inputs for e, or a plant"),
        ({"inputs": np.zeros((9, 1))}, "time on the last axis"),
        ({"inputs": {"E": [0]}}, "'E' is not an input"),
        ({"inputs": [0, np.nan]}, "not finite"),
        ({"inputs": 0.5}, "Give steps"),
        ({"inputs": [0], "noise": 1}, "noise belongs to a closed loop"),
        ({"plant": PLANT}, "Give steps or timepts"),
        ({"plant": PLANT, "timepts": [0, 1, 2]}, "rise by the sample time, 0.01"),
        ({"plant": PLANT, "inputs": [0]}, "Give a reference instead"),
        ({"plant": control.c2d(PLANT, 0.1), "steps": 1}, "sampled at 0.1 s, but dt is 0.01"),
    ],
)
def test_a_mistake_is_named(fixed, arguments, message):
    with pytest.raises(bl.ModelError, match=message):
        bl.simulate(fixed, **arguments)


@pytest.mark.parametrize("closed", [False, True])
def test_a_witness_replays(closed):
    diagram = bl.Diagram("lag", dt=0.1)
    x = diagram.delay("x")
    x.next = -0.6 * x + 0.4 * diagram.input("e", range=(-1, 1))
    diagram.output("u", x)
    loop = {"plant": control.tf([1], [1, 1]), "operating": bl.Operating(x0=0.3, noise=0.05)} if closed else {}
    design = bl.verify(diagram, **loop)
    witness = design.witness("x")
    assert bl.simulate(design, witness)["x"][witness.sample] == witness.value != 0
    with pytest.raises(bl.ModelError, match="A witness holds its own start"):
        bl.simulate(design, witness, steps=3)
