"""Progress bars on standard error. Work inside other work adds a line to the same display."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator

_display = threading.local()


@contextlib.contextmanager
def progress_bar(
    label: str, total: int | None, shown: bool | None
) -> Iterator[Callable[[int], None]]:
    """Gives the function to call with each amount done.

    With `shown` of None the bar is for a terminal alone, and goes when the work ends. With no `total`
    it shows only that work goes on.
    """
    if not (sys.stderr.isatty() if shown is None else shown):
        yield lambda done: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with contextlib.ExitStack() as stack:
        if (bars := getattr(_display, "bars", None)) is None:
            bars = Progress(
                console=Console(stderr=True), transient=shown is None, redirect_stdout=False
            )
            _display.bars = stack.enter_context(bars)
            stack.callback(delattr, _display, "bars")
        task = bars.add_task(escape(label), total=total)
        if len(bars.tasks) > 1:
            stack.callback(bars.remove_task, task)
        yield lambda done: bars.advance(task, done)
