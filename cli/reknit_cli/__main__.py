import sys


def main() -> None:
    # httpx would load a command line of its own, which is a quarter of our start-up.
    sys.modules.setdefault("httpx._main", None)  # type: ignore[arg-type]
    try:
        from reknit_cli.main import run

        run()
    except KeyboardInterrupt:  # Before a command has begun, as while it is being loaded.
        sys.exit(130)


if __name__ == "__main__":
    main()
