"""Starts a command. This module imports next to nothing, so that it is in charge of Ctrl-C from the first moment."""

import gc
import importlib
import signal


def launch(module: str) -> None:
    """Import a module and call its `main`."""
    # Loading takes a second, and a KeyboardInterrupt within it comes out as any library's traceback.
    interrupts = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if interrupts:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    # What the imports make lasts until the end, so searching it for garbage would only slow the start and the exit.
    gc.disable()
    main = importlib.import_module(module).main
    gc.freeze()
    gc.enable()
    try:
        if interrupts:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        main()
    except KeyboardInterrupt:
        raise SystemExit(130) from None


def main() -> None:
    launch("monitor_service.cli.app")
