"""The command that runs many searches."""

from typing import Annotated

import typer

from bitloop._cli import (
    INTERRUPTED,
    Out,
    ProblemPath,
    Scheduler,
    _check_before_work,
    _deliver,
    app,
    executor_at,
    finish,
    progress_bar,
    say,
)
from bitloop.blocks._errors import ModelError


@app.command()
def pareto(
    problem: ProblemPath,
    out: Out,
    points: Annotated[int, typer.Option(metavar="N", help="How many designs to look for.")] = 8,
    pick: Annotated[int | None, typer.Option(metavar="N", help="Also write the C and the report of point N.")] = None,
    scheduler: Scheduler = None,
) -> None:
    """Trade control cost against radius: a table, a plot, and a problem file for each point."""
    from bitloop._problem import Problem

    if pick is not None and not 1 <= pick <= max(points, 1):
        raise ModelError(f"--pick must be the number of a point, from 1 to {points}, not {pick}.")
    _check_before_work(out)
    loaded = Problem(problem)
    with executor_at(scheduler) as executor, progress_bar("Searching") as progress:
        front = loaded.pareto(points=points, progress=progress and (lambda done, _: progress(done)), executor=executor)
    before = set(out.glob("*.bak*"))
    written = front.write(out)
    if front:
        say(f"{front}\n")
    say(f"Wrote {', '.join(path.name for path in written)} to {out}")
    for kept in sorted(set(out.glob("*.bak*")) - before):
        say(f"Kept the file that was there as {kept.name}")
    if front._found.interrupted:
        say("The search was interrupted. These are the designs that it had found.")
        finish(front.failures, INTERRUPTED)
    if pick is None or not front:
        finish(front.failures)
    elif pick > len(front):
        raise ModelError(f"There is no point {pick} to pick: the front ends at point {len(front)}.")
    else:
        say("")
        _deliver(front[pick - 1], out)
