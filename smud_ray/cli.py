"""The `smud` command. Each subcommand imports what it needs, so that the light ones start fast."""

import logging
import shlex
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from smud_ray.errors import InputError, RunError
from smud_ray.report import console
from smud_ray.report.text import printable

if TYPE_CHECKING:
    from smud_ray.session.assimilation import Assimilation

app = typer.Typer(
    help="Estimate a simulator's parameters after each packet of data, with sequential MUD on Ray.",
    epilog="Exit status: 0 done, 1 the run failed, 2 bad input, 3 not to be relied on (--strict).",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

_UNRELIABLE = 3
_INTERRUPTED = 128 + signal.SIGINT
_STOPPED = "Stopped. The finished windows are kept; the same command continues the run."

StudyFile = Annotated[Path, typer.Argument(metavar="STUDY", help="The study's TOML file.")]
RunFolder = Annotated[str, typer.Argument(metavar="DIR", help="A run folder.")]
Out = Annotated[str, typer.Option(metavar="DIR", help="The run folder, to write or to continue.")]
Seed = Annotated[
    int | None, typer.Option(metavar="N", min=0, help="0 unless given, or the run's own.")
]
Address = Annotated[
    str | None, typer.Option(metavar="A", help="A Ray cluster, or inline to run in this process.")
]
Experiments = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME", help="An experiment, or a new one; all unless given."),
]
Until = Annotated[str, typer.Option(metavar="TIME", help="A model time or a date.")]
Spacing = Annotated[
    float | None, typer.Option(min=1e-300, help="In model time; that of the data unless given.")
]
OtherForcing = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Other forcing for the times to come.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"smud-ray {version('smud-ray')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command()
def demo(
    name: Annotated[str, typer.Argument(metavar="[NAME]", help="An example.")] = "seirs",
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="smud-demo-NAME unless given.")
    ] = None,
    seed: Seed = None,
    address: Address = None,
) -> None:
    """Run a shipped example, and write its report."""
    from smud_ray.examples import Example
    from smud_ray.report.page import write_report
    from smud_ray.session.assimilation import Assimilation
    from smud_ray.session.experiment_forecasts import horizon_of_folder
    from smud_ray.store.files import files_at
    from smud_ray.store.writer import EXAMPLE, require_run_or_nothing
    from smud_ray.study.spec import StudySpec

    example, out = Example.named(name), out or Path(f"smud-demo-{name}")
    require_run_or_nothing(files_at(out))
    example.write_once(out / EXAMPLE, seed or 0, address)
    with Assimilation(StudySpec.load(out / EXAMPLE), out, seed, address) as assimilation:
        _assimilate(assimilation)
    # An example's stored runs or forcing may end with its data, and then nothing lies ahead.
    with suppress(InputError, RunError), redirect_stdout(sys.stderr):
        horizon = horizon_of_folder(files_at(out), None, None, address)
        horizon.advise()
        horizon.forecast()
    console.show(str(out), truth=example.truth())
    console.say(f"The run is in {out}, and its study in {out / EXAMPLE}.")
    print(printable(f"The report is {write_report(files_at(out))}"))


@app.command()
def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A new or empty folder.")],
    source: Annotated[str, typer.Option("--from", metavar="NAME", help="An example.")] = "flu",
) -> None:
    """Write a study to start from."""
    from smud_ray.examples import Example

    example = Example.named(source)
    if folder.is_dir() and (held := [p for p in folder.iterdir() if not p.name.startswith(".")]):
        raise InputError(f"{folder} is not empty: it holds {held[0].name!r}. Choose a new folder.")
    example.write(folder, 0, None)
    study = folder / "study.toml"
    console.say(
        f"Wrote {study}. Next:\n  smud check {study}\n  smud run {study} --out {folder / 'run'}"
    )


@app.command("import")
def import_pest(
    control: Annotated[Path, typer.Argument(metavar="FILE.pst", help="A PEST control file.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new or empty folder.")],
    prior: Annotated[
        Path | None, typer.Option(metavar="FILE.cov", help="The parameters' prior covariance.")
    ] = None,
    dates: Annotated[
        str | None, typer.Option(metavar="PATTERN", help="How names hold dates, as in _%Y%m%d.")
    ] = None,
) -> None:
    """Write a study from a PEST control file, and list what is not carried over."""
    from smud_ray.pest.importing import import_study

    print(printable("\n".join(import_study(control, out, prior, dates))))


@app.command()
def check(study: StudyFile, as_json: AsJson = False) -> None:
    """Validate a study, say how its data read, and try its model."""
    from smud_ray.alerts.raising import missing_program
    from smud_ray.report.terminal import show_check
    from smud_ray.session import checking
    from smud_ray.study.spec import StudySpec

    with console.explaining_a_wait():
        found = checking.check(loaded := StudySpec.load(study))
    if warning := missing_program(loaded):
        found["warnings"].append({"kind": "alerts", "message": warning})
    if as_json:
        console.print_json(found)
    else:
        show_check(found, checking.runs_at_once(loaded))


@app.command()
def run(
    study: StudyFile,
    out: Out,
    seed: Seed = None,
    address: Address = None,
    follow: Annotated[
        bool, typer.Option("--follow", help="Wait for more data; with --json, a line a window.")
    ] = False,
    as_json: AsJson = False,
    strict: Annotated[
        bool, typer.Option("--strict", help="Exit with 3 if the result is not to be relied on.")
    ] = False,
    source: Annotated[
        str | None,
        typer.Option("--from", metavar="DIR", help="Begin with what still holds of another run."),
    ] = None,
) -> None:
    """Run a study, or continue it with any new data."""
    if follow:
        with _until_a_signal(_STOPPED):
            from smud_ray.session import following

            lines = sys.stdout if as_json else None
            following.follow(study, out, seed, address, lines, _opener(source, growing=True))
            if not as_json:
                show(out)
    else:
        from smud_ray.study.spec import StudySpec

        with _opener(source, growing=False)(
            StudySpec.load(study), out, seed, address
        ) as assimilation:
            _assimilate(assimilation)
            show(out, as_json)  # Closing may take a while, and the results do not wait for it.
            sys.stdout.flush()
        if not as_json:
            console.say(f"For a page with the figures: smud report {shlex.quote(out)}")
    if strict:
        _require_reliable(out)


@app.command()
def submit(
    study: StudyFile,
    out: Out,
    address: Annotated[str, typer.Option(metavar="URL", help="The cluster's Jobs API.")],
    seed: Seed = None,
    no_wait: Annotated[
        bool, typer.Option("--no-wait", help="Return at once; the same command fetches later.")
    ] = False,
    follow: Annotated[
        bool, typer.Option("--follow", help="Keep sending new data; with --json, a line a window.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Run a study, or continue it, as a Ray job on a cluster."""
    from smud_ray.store.files import is_remote
    from smud_ray.study.spec import StudySpec
    from smud_ray.submission import laptop

    lines = sys.stdout if follow and as_json else None
    request, done = laptop.Request(out, seed, not no_wait, follow, lines), False
    with _until_a_signal() if follow else nullcontext():
        done = laptop.submit(StudySpec.load(study), address, request, console.say)
    if done and not lines:
        try:
            show(out, as_json)
        except RunError as error:
            if not is_remote(out):
                raise
            console.say(f"The run is done, but this machine cannot show it. {error}")


@app.command(hidden=True)
def job(run: str) -> None:
    """What `smud submit` starts on the head."""
    from smud_ray.session.following import keep_up
    from smud_ray.submission.head import submitted

    with submitted(run) as (assimilation, follow):
        keep_up(assimilation, None) if follow else _assimilate(assimilation)


@app.command()
def show(folder: RunFolder, as_json: AsJson = False) -> None:
    """Print the results, also of a run in progress."""
    console.show(folder, as_json)


@app.command()
def forecast(
    folder: RunFolder,
    until: Until,
    step: Spacing = None,
    address: Address = None,
    forcing: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE", help="Other forcing for the times to come; repeat it for an ensemble."
        ),
    ] = None,
    values: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=VALUE", help="A parameter's value from now on."),
    ] = None,
    draws: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Print N whole trajectories instead.")
    ] = None,
    above: Annotated[
        float | None, typer.Option(metavar="X", help="Add the probability of a reading above X.")
    ] = None,
    below: Annotated[
        float | None, typer.Option(metavar="X", help="Add the probability of a reading below X.")
    ] = None,
    experiment: Experiments = None,
) -> None:
    """Print the forecast, with 90% intervals, as CSV."""
    from smud_ray.session.experiment_forecasts import horizon_of_folder
    from smud_ray.store.files import files_at
    from smud_ray.study.choices import assignments

    held = assignments(values) if values else None
    if draws and (above, below) != (None, None):
        raise InputError("--above and --below sum the draws up. Give them without --draws.")
    horizon = horizon_of_folder(files_at(folder), until, step, address, forcing or None, experiment)
    console.print_csv(
        horizon.trajectories(draws, held) if draws else horizon.forecast(held, above, below)
    )


@app.command()
def advise(
    folder: RunFolder,
    until: Until,
    names: Annotated[
        list[str] | None,
        typer.Option("--for", metavar="NAME", help="A parameter to narrow; all unless given."),
    ] = None,
    pick: Annotated[
        int | None, typer.Option(metavar="N", help="Choose N readings to be taken together.")
    ] = None,
    step: Spacing = None,
    address: Address = None,
    forcing: OtherForcing = None,
    experiment: Experiments = None,
) -> None:
    """Rank the coming readings by the share of variance that each would remove, as CSV."""
    from smud_ray.session.experiment_forecasts import horizon_of_folder
    from smud_ray.store.files import files_at

    horizon = horizon_of_folder(files_at(folder), until, step, address, forcing, experiment)
    console.print_csv(horizon.advise(names, pick))


@app.command()
def report(
    folder: RunFolder,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="DIR/report.html unless given.")
    ] = None,
) -> None:
    """Write one HTML page of the results, also of a run in progress."""
    from smud_ray.report.page import save_page, write_report
    from smud_ray.report.view import View
    from smud_ray.store.files import files_at

    files = files_at(folder)
    print(printable(save_page(View.of(files), out) if out else write_report(files)))


def _assimilate(assimilation: "Assimilation") -> None:
    from smud_ray.report.progress import WindowProgress

    with console.explaining_a_wait():
        packets, finished = assimilation.pending(), assimilation.writer.position.windows
    if finished:
        console.say(f"Continuing after window {finished}." if packets else "There are no new data.")
    # Ray prints its own news on standard output, which is for results.
    with WindowProgress(finished, len(packets)) as progress, redirect_stdout(sys.stderr):
        for record in assimilation.advance(packets, progress.model_runs):
            progress.window_done(record)


def _require_reliable(folder: str) -> None:
    """By the report's verdict, which also judges the whole record of forecasts."""
    from smud_ray.report.findings import verdict
    from smud_ray.report.view import View
    from smud_ray.store.files import files_at
    from smud_ray.store.reader import count_windows

    if not count_windows(files := files_at(folder)):
        console.say("There is no estimate. No window has finished yet.")
        raise typer.Exit(_UNRELIABLE)
    if (found := verdict(View.of(files))).level in ("none", "unsound"):
        console.say(f"{found.headline}. {found.reason}")
        raise typer.Exit(_UNRELIABLE)


def _opener(source: str | None, *, growing: bool) -> Callable[..., "Assimilation"]:
    from smud_ray.session.amending import open_amended
    from smud_ray.session.assimilation import Assimilation

    if source is None:
        return Assimilation
    return partial(open_amended, source=source, say=console.say, growing=growing)


@contextmanager
def _until_a_signal(farewell: str = "") -> Iterator[None]:
    """A signal is the usual way for following to end, and so no failure."""
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A script's `&` has it ignored.
    try:
        yield
    except (KeyboardInterrupt, SystemExit, BrokenPipeError):
        if farewell:
            console.say(farewell)


def execute(words: list[str]) -> int:
    """Run one command, and return its exit status."""
    logger, handler = logging.getLogger("smud_ray"), console.Warnings()
    logger.addHandler(handler)
    logger.propagate = False
    try:
        app(words, prog_name="smud")
    except (InputError, RunError) as error:
        console.say(f"Error: {error}")
        return 2 if isinstance(error, InputError) else 1
    except SystemExit as ending:
        if ending.code in (_INTERRUPTED, signal.SIGTERM):  # Ray's own handler exits with SIGTERM.
            console.say(_STOPPED)
            return _INTERRUPTED
        return int(ending.code or 0)
    finally:
        logger.removeHandler(handler)
        logger.propagate = True
    return 0


def main() -> None:
    # SIGTERM unwinds as Ctrl-C does, which ends the model runs and the private Ray.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    sys.exit(execute(sys.argv[1:]))
