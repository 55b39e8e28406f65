"""The options that set a rule and that reach a monitor."""

from pathlib import Path
from typing import Annotated

import typer

from monitor_service.cli.groups import option_panel
from monitor_service.client.monitor import MonitorClient
from monitor_service.records.dialect import Dialect
from monitor_service.report.terminal import say
from monitor_service.wire.channel import DEFAULT_ADDRESS

Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Detail = Annotated[bool, typer.Option("--detail", help="Add the histogram of omega and the counts per label.")]
Monitor = Annotated[
    str, typer.Option(envvar="GIBBS_MONITOR_ADDRESS", metavar="HOST:PORT", help="The monitor's address.")
]
RecordPath = Annotated[
    Path,
    typer.Argument(
        help="A table in text, or a file of NumPy, Arrow, HDF5, MATLAB or Excel; - is stdin.", show_default=False
    ),
]
RunName = Annotated[str, typer.Argument(metavar="NAME", help="The run's name.", show_default=False)]
IfExistsFlag = Annotated[
    str, typer.Option("--if-exists", help="If the name is taken: resume that run, fail, or start a new one.")
]
_file_option = option_panel("File")


def dialect_options(
    columns: Annotated[
        str | None, _file_option("Each column in order, such as -,omega,step; or by name, such as omega=w,step=t.")
    ] = None,
    delimiter: Annotated[str | None, _file_option("One character, or comma, semicolon, tab or space.")] = None,
    decimal: Annotated[str | None, _file_option("The decimal mark: . or ,")] = None,
    skip_rows: Annotated[int, _file_option("Lines at the top to pass over.", min=0)] = 0,
    select: Annotated[
        str | None, _file_option("The sheet, group, data set or variable to read, of several.", metavar="NAME")
    ] = None,
) -> Dialect:
    return Dialect(**locals(), note=lambda text: say(f"note: {text}"))


def monitor_client(monitor: Monitor = DEFAULT_ADDRESS) -> MonitorClient:
    # Someone is waiting at a terminal: long enough to ride out a restart's first moments, and no more.
    return MonitorClient(monitor, patience=1.5)
