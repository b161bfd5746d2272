"""The verb `merge`."""

from pathlib import Path

import click

from rfbm_hpc.cli import options


@click.command("merge")
@click.argument("paths", metavar="RESULT...", nargs=-1, required=True, type=options.PATH)
@click.option("--output", "-o", type=options.PATH, required=True, help="The file to write.")
@click.option("--fresh", is_flag=True, help="Replace the output if it exists.")
def command(paths: tuple[Path, ...], output: Path, fresh: bool) -> None:
    """Add up runs that differ only in seed and particle count."""
    from rfbm_hpc.engine.report import Reporter
    from rfbm_hpc.store.merge import merge

    reporter, parts = Reporter(speaks=True), list(options.result_paths(paths))
    particles = merge(parts, output, fresh, reporter.warn)
    reporter.say(f"wrote {output}: {particles:,} particles from {len(parts)} results")
