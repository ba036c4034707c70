"""The ``dtxr`` command. Each subcommand imports what it needs when it runs, so that help comes at once."""

import gc
import sys
import warnings
from typing import Any

import typer

from dtxr.cli import compare, demo, info, normalize, outputs, precompile, run, upkeep
from dtxr.cli.options import check_quotes, for_the_shell
from dtxr.model.errors import DtxrError, DtxrWarning
from dtxr.version import __version__

app = typer.Typer(
    no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
)
for _command in (
    demo.demo,
    run.run,
    normalize.normalize,
    compare.compare,
    info.info,
    outputs.export,
    outputs.report,
    upkeep.kept,
    upkeep.remove,
):
    app.command()(_command)
app.command("compile")(precompile.compile_all)


def _version(wanted: bool) -> None:
    if wanted:
        print(f"dtxr {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: bool = typer.Option(
        False, "--version", callback=_version, is_eager=True, help="Print the version."
    ),
) -> None:
    """Diffusion tensor MRI on xarray, Dask and Zarr."""


def main(arguments: list[str] | None = None) -> None:
    """Run the command. Bad input gives one line and exit code 1, without a traceback."""
    if arguments is None:
        gc.set_threshold(50_000)  # importing makes many objects and no garbage
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("default", DtxrWarning)
        warnings.showwarning = _show
        try:
            check_quotes(sys.argv[1:] if arguments is None else arguments)
            app(arguments, prog_name="dtxr")
        except (DtxrError, OSError) as error:
            print(f"error: {for_the_shell(error)}", file=sys.stderr)
            raise SystemExit(1) from None
        finally:
            if arguments is None:
                gc.freeze()  # the process is ending, and collecting the libraries' objects takes a while


def _show(message: Any, *args: Any, **kwargs: Any) -> None:
    print(f"warning: {for_the_shell(message)}", file=sys.stderr)
