"""The entry point of `reknit`: prepares the process, and then loads the command."""

import ctypes
import sys

_PR_SET_DUMPABLE = 4  # From linux/prctl.h.


def main() -> None:
    if sys.platform == "win32":
        sys.exit(
            "error: the reknit command does not run on Windows\n"
            "hint: use WSL, or reknit.Client from Python"
        )
    _forbid_core_dumps()
    # Keep httpx from importing its own command-line tool, which would be a quarter of start-up
    # time.
    sys.modules.setdefault("httpx._main", None)  # type: ignore[arg-type]
    try:
        from reknit_cli.main import run

        run()
    except KeyboardInterrupt:  # Ctrl-C came before Typer could handle it, as during the imports.
        sys.exit(130)


def _forbid_core_dumps() -> None:
    """Mark the process as not dumpable, since a core dump would hold secrets, shares or keys.

    RLIMIT_CORE is not enough, because a dump that is piped to a program ignores that limit. The
    mark also stops the user's other processes from reading this one's memory. An exec clears the
    mark, so a program under `reknit run` is not affected.
    """
    if sys.platform == "linux" and ctypes.CDLL(None).prctl(_PR_SET_DUMPABLE, ctypes.c_ulong(0)):
        print("warning: the system refused to turn off core dumps", file=sys.stderr)


if __name__ == "__main__":
    main()
