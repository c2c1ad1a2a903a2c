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
    # httpx would load a command line of its own, which is a quarter of our start-up.
    sys.modules.setdefault("httpx._main", None)  # type: ignore[arg-type]
    try:
        from reknit_cli.main import run

        run()
    except KeyboardInterrupt:  # Before a command has begun, as while it is being loaded.
        sys.exit(130)


def _forbid_core_dumps() -> None:
    """A dump would hold secrets, shares or keys, and one that is piped ignores RLIMIT_CORE.

    This also stops the user's other processes from reading this one's memory. An exec undoes it,
    so a program under `reknit run` is not affected.
    """
    if sys.platform == "linux" and ctypes.CDLL(None).prctl(_PR_SET_DUMPABLE, ctypes.c_ulong(0)):
        print("warning: the system refused to turn off core dumps", file=sys.stderr)


if __name__ == "__main__":
    main()
