"""The entry point of `rfbm-hpc` and `python -m rfbm_hpc`."""

from rfbm_hpc.engine import signals


def main() -> None:
    # The imports can take a minute on a shared file system, and a signal may come meanwhile.
    signals.OF_COMMAND.own_process()
    from rfbm_hpc import cli

    cli.main()


if __name__ == "__main__":
    main()
