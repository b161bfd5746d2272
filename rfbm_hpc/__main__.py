"""The entry point of `rfbm-hpc` and `python -m rfbm_hpc`."""

import gc

from rfbm_hpc.engine import signals


def main() -> None:
    # The imports can take a minute on a shared file system, and a signal may come meanwhile.
    signals.OF_COMMAND.own_process()
    # The imports make many objects and no garbage. Searching those often, and again at the end,
    # would take a quarter of a short run.
    gc.set_threshold(50_000)
    from rfbm_hpc import cli

    try:
        cli.main()
    finally:
        gc.freeze()


if __name__ == "__main__":
    main()
