"""The commands that work on a store itself."""

from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from monitor_service.cli.serve import DEFAULT_STORE, StorePlace
from monitor_service.errors import InvalidInputError
from monitor_service.files.kinds import check_output_name
from monitor_service.store import places
from monitor_service.store.sqlite import back_up


def copy_store(
    source: Annotated[str, typer.Argument(help="A SQLite file that no server holds, or a postgresql:// URL.")],
    target: Annotated[str, typer.Argument(help="The same. It may hold other runs.")],
) -> None:
    """Copy every run from one store to another, as from SQLite to PostgreSQL: all of them, or none."""
    check_output_name(target, ".sqlite", ".sqlite3", ".db")
    places.check_exists(source)
    with closing(places.open_store(source)) as origin, closing(places.open_store(target)) as destination:
        copied, present = places.copy_store(origin, destination)
        print(
            f"Copied {copied:,} runs to {destination.name}" + (f"; {present:,} were there already." if present else ".")
        )


def backup(
    output: Annotated[Path, typer.Option("--output", "-o", help="A new file, which is itself a store.")],
    store: StorePlace = DEFAULT_STORE,
) -> None:
    """Copy a SQLite store as it is at one moment. Its server can keep running."""
    if places.is_url(store):
        raise InvalidInputError("this backs up a SQLite file; for PostgreSQL, use pg_dump --schema gibbs_monitor")
    places.check_exists(store)
    check_output_name(output, ".sqlite", ".sqlite3", ".db")
    back_up(Path(store), output)
    print(f"Wrote {output}.")
