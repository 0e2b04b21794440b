"""The ``bayeslm`` command. A command's module imports the library only when the command runs."""

import functools
import inspect
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Annotated

from bayeslm.cli.common.parsing import split_list
from bayeslm.errors import FitWarning, InputError, printable, silence, with_code_shown
from bayeslm.running.termination import Terminated, sigterm_as_interrupt

COMMANDS = (
    "demo",
    "trial",
    "fit",
    "select",
    "decode",
    "simulate",
    "check",
    "predict",
    "effects",
    "moves",
    "states",
    "prevalence",
    "incidence",
    "impute",
    "tipping",
    "sensitivity",
    "report",
    "replicate",
)


def _show_warning(message: object, category: type[Warning], *_: object, **__: object) -> None:
    """Print a warning as one line on standard error, without its place in the source."""
    if isinstance(message, FitWarning):
        message = with_code_shown(message.args[0])
    elif "BLAS" in str(message):  # PyTensor's advice is beside the point for matrices this small.
        return
    print(f"Warning: {printable(message)}", file=sys.stderr)


def _with_silence_flag(command: Callable[..., None]) -> Callable[..., None]:
    """The command with one more flag, ``--silence``, which every command takes."""
    from cyclopts import Parameter

    @functools.wraps(command)
    def run(*arguments: object, silenced: list[str] | None = None, **flags: object) -> None:
        with silence(*split_list(",".join(silenced or []))):
            command(*arguments, **flags)

    explanation = "Do not print warnings with this code, shown in brackets. May be repeated."
    annotation = Annotated[list[str] | None, Parameter(name="--silence", help=explanation)]
    flag = inspect.Parameter(
        "silenced", inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )
    signature = inspect.signature(command)
    run.__signature__ = signature.replace(parameters=[*signature.parameters.values(), flag])  # type: ignore[attr-defined]
    run.__annotations__ = command.__annotations__ | {"silenced": annotation}
    return run


def _run(tokens: list[str]) -> int:
    """Parse the command line, and run its command."""
    import cyclopts

    app = cyclopts.App(
        name="bayeslm",
        help="Latent Markov models for longitudinal data with non-ignorable dropout.",
        version=lambda: import_module("bayeslm").__version__,
        default_parameter=cyclopts.Parameter(negative=(), show_default=False),
        help_format="plaintext",
        result_action="return_value",
        suppress_keyboard_interrupt=False,
    )
    chosen = tokens[0] if tokens and tokens[0] in COMMANDS else None
    for position, name in enumerate(COMMANDS):
        if chosen is None or name == chosen:  # Only the list of commands needs them all.
            command = getattr(import_module(f"bayeslm.cli.{name}"), name)
            app.command(_with_silence_flag(command), sort_key=position)
    try:
        app(tokens, exit_on_error=False, print_error=False)
    except cyclopts.CycloptsError as error:
        raise InputError(f"{' '.join(str(error).split())} See bayeslm --help.") from None
    sys.stdout.flush()
    return 0


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status. Bad input prints one line, and no traceback."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings(), sigterm_as_interrupt():
        warnings.showwarning = _show_warning
        warnings.simplefilter("default", FitWarning)
        try:
            return _run(list(sys.argv[1:] if arguments is None else arguments))
        except BrokenPipeError:  # The reader, such as head, has seen enough.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 0
        except (InputError, OSError) as error:
            print(f"Error: {printable(error)}", file=sys.stderr)
            return 2
        except MemoryError as error:
            detail = f" ({printable(error)})" if str(error) else ""
            print(
                f"Error: out of memory{detail}. Use fewer terms, states, rows or workers.",
                file=sys.stderr,
            )
            return 2
        except Terminated:
            print("Terminated.", file=sys.stderr)
            return 143
        except KeyboardInterrupt:
            print("Interrupted.", file=sys.stderr)
            return 130
