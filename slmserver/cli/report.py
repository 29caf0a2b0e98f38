"""`slmserver report`."""

from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import typer

from slmclient import DEFAULT_ENDPOINT, Client
from slmdrivers.simulated import SimulatedSLM
from slmserver import console
from slmserver.analysis.atoms import Atoms, species_mass_u, spot_waist_um
from slmserver.analysis.judging import Judge
from slmserver.analysis.report import own_move
from slmserver.analysis.report.folder import Folder
from slmserver.analysis.response import Response
from slmserver.analysis.sweep import sweep_steps
from slmserver.cli.daemon_optics import optics_of
from slmserver.cli.move_sources import Lab, Sorting
from slmserver.cli.reproduce import stages
from slmserver.config.assembly import own_driver_keys
from slmserver.config.tables import Config, load_config, validate
from slmserver.optics import CalibratedOptics

_SETTLING = 3  # time constants to a frame, where no frame period is given
_UNSETTLED = 0.1
_TIMEOUT_S = 10.0


@dataclass(frozen=True, kw_only=True)
class Options:
    """As on the command line."""

    out: Path
    files: list[Path] | None
    config: Path | None
    columns: str | None
    rearrange: bool
    keep_spare: bool
    trap_species: Path | None
    target_species: Path | None
    detour: bool
    within_layers: bool
    stored_end: bool
    step_um: float | None
    floor: float | None
    profile: str
    sequence: int | None
    connect: str | None
    keys: Path | None
    species: str
    depth_mk: float
    waist_um: float | None
    temperature_uk: float
    refresh_ms: float | None
    rise_ms: float | None
    fall_ms: float | None
    traps: int
    atoms: int | None
    seed: int
    sweep: bool

    def __post_init__(self) -> None:
        if self.sequence is None and (len(self.files or ()) != 2 or self.connect or self.keys):
            raise ValueError("give either two trap files, START and END, or --sequence")
        planned = self.files or self.columns or self.rearrange
        if self.sequence is not None and (planned or {self.step_um, self.floor} != {None}):
            raise ValueError(
                "a sequence is already planned: leave out trap files, --columns, --rearrange, "
                "--floor and --step-um"
            )
        if (self.keep_spare or self.trap_species or self.target_species) and not self.rearrange:
            raise ValueError("--keep-spare, --trap-species and --target-species need --rearrange")
        if self.stored_end and self.keep_spare:
            raise ValueError("spare atoms keep a shot from its stored end; leave out --keep-spare")
        if bool(self.trap_species) != bool(self.target_species):
            raise ValueError("give both --trap-species and --target-species, or neither")


def run_report(options: Options) -> None:
    config = Config() if options.config is None else load_config(options.config)
    response = _response(options, config)
    low_flicker = config.solver.low_flicker
    with ExitStack() as stack:
        optics, warnings = None, list[str]()
        if options.sequence is not None:
            endpoint = options.connect or DEFAULT_ENDPOINT
            client = stack.enter_context(Client(endpoint, _TIMEOUT_S, keys=options.keys))
            optics, warnings = optics_of(client, options.sequence, config)
        lab = _lab(options, config, optics, low_flicker)
        judge = _judge(options, lab, response)
        if options.sequence is None:
            start, end = files = options.files or []
            sorting = Sorting(options.keep_spare, options.trap_species, options.target_species)
            pace = {"step_um": options.step_um, "floor": options.floor}
            source = lab.from_files(
                files, options.columns, sorting if options.rearrange else None, **pace
            )
            origin = f"From {start.name} to {end.name}"
        else:
            source = lab.from_daemon(client, options.sequence)
            origin = f"Sequence {options.sequence} of the daemon at {endpoint}"
        folder, stage = Folder(options.out), stack.enter_context(stages())
        verdict, sweep = judge.judge(source.move, "the move", stage), []
        other_sweep = []
        warnings += source.warnings
        try:
            if options.sweep:
                sweep = sweep_steps(judge, partial(lab.with_step, source), verdict, stage)
            if options.sweep and config.solver.method == "default":
                other = partial(_lab(options, config, optics, not low_flicker).with_step, source)
                other_sweep = sweep_steps(judge, other, verdict, stage)
        except ValueError as error:  # the move itself is judged, and worth keeping
            which = " with low_flicker switched" if sweep else ""
            warnings.append(f"there is no sweep of the step{which}: {error}")

    if response.unsettled > _UNSETTLED:
        warnings.append(
            f"a slow pixel still has {response.unsettled:.0%} of its way to go when the next frame "
            "comes; the simulation lets it arrive, so it may be too hopeful"
        )
    results = {
        "source": f"{origin}, with {options.config.name if options.config else 'no config file'}.",
        "settings": judge.settings(verdict.replay),
        "move": verdict.figures | {"move_time_ms": source.move.refreshes * response.refresh_ms},
        "sweep": sweep,
        "low_flicker": low_flicker,
        "other_sweep": other_sweep,
        "warnings": warnings,
    }
    folder.save(results, own_move.move_page(results, verdict))
    console.print_table("simulated", *own_move.summary(results))
    if sweep:
        console.print_table("at other steps", *own_move.sweep_table(results, with_q=False))
    if other_sweep:
        title = f"with low_flicker {'off' if low_flicker else 'on'}"
        console.print_table(title, *own_move.sweep_table(results, "other_sweep", with_q=False))
    for warning in warnings:
        typer.echo(f"warning: {warning}", err=True)
    typer.echo(f"wrote {folder.results} and {folder.report}")


def _lab(
    options: Options, config: Config, optics: CalibratedOptics | None, low_flicker: bool
) -> Lab:
    solver = config.solver.model_copy(update={"low_flicker": low_flicker})
    config = config.model_copy(update={"solver": solver})
    flags = {"detour": options.detour, "within_layers": options.within_layers}
    return Lab(config, options.profile, options.stored_end, optics, **flags)


def _response(options: Options, config: Config) -> Response:
    table = own_driver_keys(config) if config.slm.driver == "simulated" else {}
    panel = validate(SimulatedSLM.Options, table, "driver")
    rise_ms = panel.rise_ms if options.rise_ms is None else options.rise_ms
    fall_ms = panel.fall_ms if options.fall_ms is None else options.fall_ms
    usual_ms = config.sequences.frame_period_ms or _SETTLING * max(rise_ms, fall_ms)
    refresh_ms = usual_ms if options.refresh_ms is None else options.refresh_ms
    return Response(refresh_ms=refresh_ms, rise_ms=rise_ms, fall_ms=fall_ms)


def _judge(options: Options, lab: Lab, response: Response) -> Judge:
    atoms = Atoms(
        mass_u=species_mass_u(options.species),
        depth_mk=options.depth_mk,
        waist_um=spot_waist_um(lab.optics) if options.waist_um is None else options.waist_um,
        wavelength_nm=lab.optics.wavelength_nm,
        temperature_uk=options.temperature_uk,
    )
    return Judge(
        optics=lab.optics,
        calibration=lab.calibration,
        response=response,
        atoms=atoms,
        model="grey_range",
        traps=options.traps,
        atoms_per_trap=options.atoms,
        seed=options.seed,
    )
