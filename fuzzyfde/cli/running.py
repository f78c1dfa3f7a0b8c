"""From a command's options to a call of the function of the same name, and from its result to the output."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

import fuzzyfde
from fuzzyfde.errors import ModelError, SolverError
from fuzzyfde.output.formats import format_of

_CONNECT_SECONDS = 10


@contextmanager
def prepared(
    model: str, scenario: str | None, changes: Any, scheduler: str | None = None, **options: Any
) -> Iterator[Any]:
    """The model with its changes, and the keyword arguments that were given."""
    loaded = fuzzyfde.load(model, scenario)
    from fuzzyfde.model.model import form_of

    if changes:
        loaded = loaded.set(dict(changes))
    if unused := form_of(loaded).unused:
        click.echo(f"note: No formula uses {', '.join(unused[:20])}.", err=True)
    given = {name: value for name, value in options.items() if value is not None and value is not False}
    if scheduler is None:
        yield loaded, given
    else:
        with _client(scheduler) as client:
            yield loaded, {**given, "executor": client}


def run(function: Callable[..., Any], sweep: Any, format: str | None, output: Path | None, **options: Any) -> Any:
    if output is not None and format_of(output) != (format or format_of(output)):
        raise ModelError(f"--format {format} and the extension of {output} disagree; leave out --format")
    with prepared(**options) as (model, given):
        result = (
            function(model, **given) if sweep is None else fuzzyfde.sweep(model, sweep[0], sweep[1], function, **given)
        )
    if output is None:
        click.echo(result.to_text(format or "table"), nl=False)
    else:
        result.save(output)
    for note in result.notes:
        click.echo(f"note: {note}", err=True)
    return result


def _client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise ModelError('--scheduler needs Dask; install fuzzyfde with its extra: pip install ".[dask]"') from None
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except ValueError as error:
        raise ModelError(f"--scheduler {address}: {error}; write it as tcp://HOST:PORT") from None
    except OSError:
        raise SolverError(f"no Dask scheduler answers at {address}; start one with `dask scheduler`") from None
