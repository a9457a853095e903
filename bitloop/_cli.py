"""The command line. Each command imports what it needs when it runs, so that --help is quick."""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bitloop.blocks._errors import BitloopError, ModelError

if TYPE_CHECKING:
    from bitloop._design import Design

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130

app = typer.Typer(
    help="From a plant or a block diagram to integer C, with a proof of how far rounding can push the loop.",
    epilog="Exit 0: every check holds. Exit 1: a check or a requirement fails. Exit 2: bad input or a missing program.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

ProblemPath = Annotated[Path, typer.Argument(metavar="PROBLEM.toml", show_default=False)]
Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder to write to.")]
Paper = Annotated[
    bool, typer.Option("--paper", help="Use the paper's method: blockwise, truncation, its radius and swarm.")
]
SelfTest = Annotated[
    bool, typer.Option("--self-test", help="Also write controller_test.c, which checks the C on the real board.")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Share the work among the workers of this Dask scheduler.")
]


@app.command()
def synth(
    problem: ProblemPath, out: Out, paper: Paper = False, self_test: SelfTest = False, scheduler: Scheduler = None
) -> None:
    """Search for gains, then do all that verify does."""
    from bitloop._problem import Problem

    _check_before_work(out)
    loaded = Problem(problem, paper=paper)
    with executor_at(scheduler) as executor, progress_bar("Searching") as progress:
        design = loaded.synthesize(progress=progress, executor=executor)
    _deliver(design, out, self_test)


@app.command()
def verify(problem: ProblemPath, out: Out, paper: Paper = False, self_test: SelfTest = False) -> None:
    """Quantize the given controller, bound it, write C and co-simulate."""
    from bitloop._problem import Problem

    _check_before_work(out)
    _deliver(Problem(problem, paper=paper).verify(), out, self_test)


@app.command()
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


def _check_before_work(out: Path) -> None:
    from bitloop._output import check_folder
    from bitloop.sim._compiler import find_compiler

    check_folder(out)
    find_compiler()


def executor_at(scheduler: str | None) -> AbstractContextManager[Any]:
    from bitloop.sim._workers import connect

    return nullcontext() if scheduler is None else connect(scheduler)


def _deliver(design: "Design", out: Path, self_test: bool = False) -> None:
    before = set(out.glob("*.bak*"))
    written = design.write(out, self_test=self_test)
    say(f"{design}\n")
    say(
        f"Co-simulation of the C: {design.cosimulation.mismatches} mismatches in {design.cosimulation.steps:,} samples."
    )
    say(f"Wrote {', '.join(path.name for path in written)} to {out}")
    for kept in sorted(set(out.glob("*.bak*")) - before):
        say(f"Kept the file that was there as {kept.name}")
    interrupted = design._search is not None and design._search.interrupted
    if interrupted:
        say("The search was interrupted. This is the best design that it had found.")
    finish(design.failures, INTERRUPTED if interrupted else 0)


def finish(failures: Sequence[str], otherwise: int = 0) -> None:
    for failure in failures:
        say(f"FAILED: {failure}", error=True)
    raise typer.Exit(FAILED if failures else otherwise)


def say(text: str, error: bool = False) -> None:
    """A user's text can't move the cursor or colour the terminal, and any encoding takes it."""
    stream = sys.stderr if error else sys.stdout
    text = "".join(char if char.isprintable() or char == "\n" else repr(char)[1:-1] for char in text)
    print(
        text.encode(stream.encoding or "utf-8", "backslashreplace").decode(stream.encoding or "utf-8"),
        file=stream,
        flush=True,
    )


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[..., None] | None]:
    """On a terminal, a callback for the share that is done and, if there is one, the best objective so far."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn

    with Progress(
        title, BarColumn(), TaskProgressColumn(), "{task.description}", console=Console(stderr=True), transient=True
    ) as bar:
        task = bar.add_task("", total=1.0)

        def update(done: float, best: float | None = None) -> None:
            bar.update(task, completed=done, description=f"best {best:.4g}" if best is not None and best < 1e6 else "")

        yield update


def main() -> None:
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):  # small matrices only lose by threads
        os.environ.setdefault(variable, "1")
    try:
        app(prog_name="bitloop")
    except BitloopError as error:
        say(f"Error: {error}", error=True)
        sys.exit(BAD_INPUT)


import bitloop._cli_cosim  # noqa: E402  # each adds its command to `app`
import bitloop._cli_search  # noqa: E402
import bitloop._cli_simulate  # noqa: E402, F401
