"""`slmserver reproduce`."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import typer

from slmserver import console
from slmserver.analysis import reproduction
from slmserver.analysis.judging import Stage
from slmserver.analysis.report import paper
from slmserver.analysis.report.folder import Folder
from slmserver.analysis.threads import Advance


def run_reproduce(task: str, out: Path, traps: int, atoms: int | None, seed: int) -> None:
    folder, judge = Folder(out), reproduction.paper_judge(traps, atoms, seed)
    with stages() as stage:
        if task == "gaussian":
            results = reproduction.reproduce_gaussian(judge, stage)
            page = paper.gaussian_page(results)
        else:
            results, verdicts = reproduction.reproduce(task, judge, stage)
            page = paper.paper_page(results, verdicts)
    folder.save(results, page)
    headings, rows = paper.summary(results)
    kept = [column for column, heading in enumerate(headings) if heading != "difference"]
    headings, *rows = ([row[column] for column in kept] for row in [headings, *rows])
    console.print_table(f"{task} task", headings, rows)
    typer.echo(f"wrote {folder.results} and {folder.report}")


@contextmanager
def stages() -> Iterator[Stage]:
    """A progress bar for each stage. They go when the run ends, so an error stands alone."""
    progress = console.progress_bar()
    progress.live.transient, progress.disable = True, not progress.console.is_terminal

    def stage(label: str, total: int) -> Advance:
        bar = progress.add_task(label, total=total)
        return lambda done: progress.update(bar, advance=done, refresh=True)

    with progress:
        yield stage
