"""A progress bar with the time left, on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(
    total: int, done: int, shown: bool | None, unit: str = "replicates"
) -> Iterator[Callable[[int], None]]:
    """Yields the function that counts finished work. By default only a terminal has a bar."""
    if not (sys.stderr.isatty() if shown is None else shown):
        yield lambda amount: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TimeRemainingColumn

    columns = (BarColumn(), f"{{task.completed:,.0f}} of {total:,} {unit}, time left")
    # In a notebook rich would need ipywidgets, but a cell redraws a line as a terminal does.
    console = Console(
        stderr=True, force_jupyter=False, force_terminal="ipykernel" in sys.modules or None
    )
    with Progress(*columns, TimeRemainingColumn(), console=console, refresh_per_second=4) as bar:
        task = bar.add_task("", total=total, completed=done)
        yield lambda amount: bar.advance(task, amount)
