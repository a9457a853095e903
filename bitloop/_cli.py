"""The command line. Each command imports what it needs when it runs, so that --help is quick."""

import os
import sys
from typing import Annotated

import typer

from bitloop._cli_cosim import cosim
from bitloop._cli_design import pareto, synth, verify
from bitloop._cli_simulate import simulate
from bitloop._cli_suite import suite
from bitloop._terminal import BAD_INPUT, say
from bitloop.blocks._errors import BitloopError, ModelError

app = typer.Typer(
    help="From a plant or a block diagram to integer C, with a proof of how far rounding can push the loop.",
    epilog="Exit 0: every check holds. Exit 1: a check or a requirement fails. Exit 2: bad input or a missing program.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def example(name: Annotated[str | None, typer.Argument(metavar="[NAME]", show_default=False)] = None) -> None:
    """List the bundled problems, or print one."""
    from importlib.resources import files

    bundled = {item.name.removesuffix(".toml"): item for item in files("bitloop").joinpath("problems").iterdir()}
    if name is None:
        for each, item in sorted(bundled.items()):
            say(f"{each:15}{item.read_text(encoding='utf-8').splitlines()[0].removeprefix('#')}")
    elif item := bundled.get(name.lower().removesuffix(".toml").replace("-", "_")):  # type: ignore[assignment]
        sys.stdout.write(item.read_text(encoding="utf-8"))
    else:
        raise ModelError(f"There is no example named {name!r:.60}. The examples are: {', '.join(sorted(bundled))}.")


for command in (synth, verify, simulate, cosim, pareto, suite, example):
    app.command()(command)


def main() -> None:
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):  # small matrices only lose by threads
        os.environ.setdefault(variable, "1")
    try:
        app(prog_name="bitloop")
    except BitloopError as error:
        say(f"Error: {error}", error=True)
        sys.exit(BAD_INPUT)
