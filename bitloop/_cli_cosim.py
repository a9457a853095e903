"""The command that checks the C against the model."""

import json
from typing import Annotated

import typer

from bitloop._terminal import FAILED, ProblemPath, finish, say


def cosim(
    problem: ProblemPath,
    target: Annotated[str, typer.Option(metavar="NAME", help="host, cortex-m0, cortex-m4, rv32 or avr.")] = "host",
    steps: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Samples to compare: 100,000 on the host, else 5,000.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False,
) -> None:
    """Run the C, here or on an emulated processor, and compare every sample with the model."""
    from bitloop._cosimulation import cosimulate
    from bitloop._design import Design
    from bitloop._problem import Problem
    from bitloop.sim._firmware import TargetFault
    from bitloop.sim._targets import target_named

    loaded = Problem(problem)
    target_named(target)  # a missing tool is reported before any search
    design = Design(loaded._controller())
    try:
        result = cosimulate(design, target=target, steps=steps, seed=design._task.seed)
    except TargetFault as fault:
        finish([str(fault)])
    else:
        say(json.dumps(result.to_dict(), indent=2) if as_json else str(result))
        raise typer.Exit(FAILED if result.mismatches else 0)
