import sys


def main() -> None:
    try:
        from reknit_cli.main import run

        run()
    except KeyboardInterrupt:  # Before a command has begun, as while it is being loaded.
        sys.exit(130)


if __name__ == "__main__":
    main()
