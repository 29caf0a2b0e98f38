"""The command that shows a lattice."""

from pathlib import Path
from typing import Annotated

import typer

from slmclient.cli.session import All, Json, Session, open_session, report
from slmclient.cli.trap_options import Angle, Kind, LatticeKind, Planes, layout_option
from slmclient.cli.traps import DryRun, send_traps
from slmclient.errors import RequestError

app = typer.Typer()


@app.command()
def grid(
    context: typer.Context,
    columns: Annotated[int, typer.Argument(min=1, max=1000, help="Sites in each row, along x.")],
    rows: Annotated[
        int | None,
        typer.Argument(min=1, max=1000, help="As many by default, or one for a chain or a ring."),
    ] = None,
    lattice: LatticeKind = None,
    spacing_um: Annotated[
        tuple[float, float],
        layout_option(
            metavar="X [Y]",
            show_default=False,
            help="The distance between nearest neighbours; 5 by default. Two stretch the lattice.",
        ),
    ] = (5.0, 5.0),
    angle_deg: Angle = None,
    center_um: Annotated[
        tuple[float, float], layout_option(metavar="X Y", help="The lattice's middle.")
    ] = (0.0, 0.0),
    z_um: Annotated[float, layout_option(help="Distance from the focal plane.")] = 0.0,
    planes_um: Planes = None,
    margin: Annotated[
        int, layout_option(min=0, metavar="N", help="Leave out N rows and columns on every side.")
    ] = 0,
    sites: Annotated[
        Path | None, layout_option(metavar="FILE", help="A grid of 0 and 1 that picks the sites.")
    ] = None,
    print_sites: Annotated[
        bool, typer.Option("--print-sites", help="Print a grid for --sites, and send nothing.")
    ] = False,
    dry_run: DryRun = False,
    show_all: All = False,
    as_json: Json = False,
) -> None:
    """Show a lattice, a chain or a ring of equal traps.

    They are numbered row by row. With two spacings, give both COLUMNS and ROWS.
    """
    from slmclient.patterns import SHIFTED_ROWS, Lattice

    if planes_um and z_um:
        context.fail("Give either --z-um or --planes-um.")
    if sites and margin:
        context.fail("Give either --sites or --margin.")
    with open_session(context, as_json, show_all) as session:
        try:
            whole = Lattice(
                (lattice or Kind.SQUARE).value,
                columns,
                rows,
                spacing_um=spacing_um,
                angle_deg=angle_deg or 0.0,
                center_um=center_um,
                planes_um=planes_um or z_um,
            )
            picked = whole.sites(margin)
        except ValueError as error:
            raise RequestError("bad_traps", str(error)) from None
        if sites:
            from slmclient.trapfiles import read_sites

            picked = read_sites(sites, whole)
        if print_sites:
            _print_sites(session, picked.astype(int).tolist(), whole.kind in SHIFTED_ROWS)
        else:
            traps = {"positions_um": whole.positions_um(picked), "amplitudes": None, "ids": None}
            send_traps(session, traps, dry_run)


def _print_sites(session: Session, rows: list[list[int]], shifted: bool) -> None:
    """Indent the rows that the lattice shifts, so that the text looks like it."""
    if session.as_json:
        report(session, {"sites": rows})
        return
    shift = " " if shifted else ""
    for number, row in enumerate(rows):
        typer.echo(shift * (number % 2) + " ".join(map(str, row)))
