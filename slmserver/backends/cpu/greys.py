"""From light to grey levels and back, and a block's greys to and from the mask."""

from collections.abc import Callable

from slmserver.arrays import Mask
from slmserver.backends.cpu.kernels import Memory, compiled, inlined, vector_op
from slmserver.backends.cpu.pixels import LEAF_SAMPLES, beam_at, map_at
from slmserver.backends.cpu.records import Bytes, Float32s
from slmserver.backends.cpu.simd import LANES, Complex, Index, Real
from slmserver.backends.cpu.tables import Layout, PanelTables, Scratch
from slmserver.backends.cpu.trig import angle_turns, phasor


def _wanted_turns(
    pixels: Memory, at: Index, places: list[Index], correction: Memory, stride: Index
) -> Real:
    values = [pixels[at + k] for k in range(len(places))]
    light = Complex(Real.join([z.re for z in values]), Real.join([z.im for z in values]))
    return angle_turns(light) + Real.join([correction.vector(x * stride) for x in places])


def _quantise(together: int) -> Callable[..., None]:
    @vector_op
    def some(
        pixels: Memory,
        at: Index,
        pixel: Index,
        greys: Memory,
        pixel_columns: Memory,
        correction: Memory,
        stride: Index,
        levels: Real,
    ) -> None:
        places = [pixel_columns.index(pixel + k) for k in range(together)]
        turns = _wanted_turns(pixels, at, places, correction, stride)
        levels = Real.join([levels] * together)
        level = ((turns - turns.floor()) * levels).rounded()
        level = level.if_below(levels, level, level.constant(0))
        for place, part in zip(places, level.split(), strict=True):
            greys.set_bytes(place, part)

    return some


def _render_low_flicker(together: int) -> Callable[..., None]:
    @vector_op
    def some(
        pixels: Memory,
        at: Index,
        pixel: Index,
        greys: Memory,
        pixel_columns: Memory,
        correction: Memory,
        stride: Index,
        per_wave: Real,
        per_level: Real,
        origin: Real,
        top: Real,
        low: Real,
        high: Real,
    ) -> None:
        places = [pixel_columns.index(pixel + k) for k in range(together)]
        per_wave, per_level, origin, top, low, high = (
            Real.join([x] * together) for x in (per_wave, per_level, origin, top, low, high)
        )
        old = Real.join([greys.bytes(place) for place in places]).within(low, high)
        step = _wanted_turns(pixels, at, places, correction, stride) - (old * per_level + origin)
        level = ((step - step.rounded()) * per_wave + old).within(top.constant(0), top).rounded()
        for place, part in zip(places, level.split(), strict=True):
            greys.set_bytes(place, part)

    return some


def _to_light(together: int, tabulated: bool) -> Callable[..., None]:
    @vector_op
    def some(
        pixels: Memory,
        at: Index,
        pixel: Index,
        greys: Memory,
        pixel_columns: Memory,
        correction: Memory,
        correction_stride: Index,
        waves: Memory,
        gain: Memory,
        beam: Memory,
        beam_stride: Index,
        width: Index,
    ) -> None:
        places = [pixel_columns.index(pixel + k) for k in range(together)]
        turns = [
            (greys.look_up(place, waves) if tabulated else greys.bytes(place) * waves.real(1))
            - map_at(correction, correction_stride, pixel + k, place, width)
            for k, place in enumerate(places)
        ]
        light = phasor(Real.join(turns))
        for k, parts in enumerate(zip(light.re.split(), light.im.split(), strict=True)):
            amplitude = beam_at(gain, beam, beam_stride, pixel + k, places[k], width)
            pixels[at + k] = Complex(*parts) * amplitude

    return some


# Several pixels at a time hide one another's latency. The forms for one pixel take the few that are
# left over in a part of an interpolated row.
_quantise_many, _quantise_one = _quantise(LEAF_SAMPLES), _quantise(1)
_low_flicker_many, _low_flicker_one = _render_low_flicker(LEAF_SAMPLES), _render_low_flicker(1)
_linear_many, _linear_one = _to_light(LEAF_SAMPLES, False), _to_light(1, False)
_tabulated_many, _tabulated_one = _to_light(LEAF_SAMPLES, True), _to_light(1, True)


@inlined
def quantise(
    panel: PanelTables, layout: Layout, work: Scratch, block: int, pixel: int, count: int
) -> None:
    """Turn the pixels' phases into levels, which are the greys unless those are tabulated."""
    pixels = work.pixels
    greys = work.grey_columns
    pixel_columns = layout.pixel_columns
    levels = panel.levels
    correction, stride = panel.correction_waves[block], panel.correction_stride
    for at in range(0, count - LEAF_SAMPLES + 1, LEAF_SAMPLES):
        _quantise_many(pixels, at, pixel + at, greys, pixel_columns, correction, stride, levels)
    for at in range(count - count % LEAF_SAMPLES, count):
        _quantise_one(pixels, at, pixel + at, greys, pixel_columns, correction, stride, levels)


@inlined
def render_low_flicker(
    panel: PanelTables, layout: Layout, work: Scratch, block: int, pixel: int, count: int
) -> None:
    """Replace the pixels' last levels on the ramp by new ones; see `Light.render_low_flicker`."""
    pixels, greys, pixel_columns = work.pixels, work.grey_columns, layout.pixel_columns
    added, stride = panel.correction_waves[block], panel.correction_stride
    per_wave = panel.ramp_per_wave
    ramp = (
        per_wave,
        1 / per_wave,
        panel.ramp_origin_waves,
        panel.ramp_top,
        panel.ramp_low,
        panel.ramp_high,
    )
    for at in range(0, count - LEAF_SAMPLES + 1, LEAF_SAMPLES):
        _low_flicker_many(pixels, at, pixel + at, greys, pixel_columns, added, stride, *ramp)
    for at in range(count - count % LEAF_SAMPLES, count):
        _low_flicker_one(pixels, at, pixel + at, greys, pixel_columns, added, stride, *ramp)


@compiled
def look_up(greys: Bytes, table: Bytes) -> None:
    """Replace each grey by its entry in `table`."""
    for k in range(len(greys)):
        greys[k] = table[greys[k]]


@inlined
def to_light(
    panel: PanelTables,
    layout: Layout,
    work: Scratch,
    waves: Float32s,
    block: int,
    pixel: int,
    count: int,
) -> None:
    """Set the pixels to the light that their levels make, and turn the levels into greys.

    `waves` has the phase of each level.
    """
    pixels = work.pixels
    greys = work.grey_columns
    pixel_columns = layout.pixel_columns
    gain = layout.gain
    added, step = panel.correction_waves[block], panel.correction_stride
    beam, stride, width = panel.beam[block], panel.beam_stride, panel.width
    tables = greys, pixel_columns, added, step, waves, gain, beam, stride, width
    whole = count - count % LEAF_SAMPLES
    if panel.tabulated:
        for at in range(0, whole, LEAF_SAMPLES):
            _tabulated_many(pixels, at, pixel + at, *tables)
        for at in range(whole, count):
            _tabulated_one(pixels, at, pixel + at, *tables)
    else:
        for at in range(0, whole, LEAF_SAMPLES):
            _linear_many(pixels, at, pixel + at, *tables)
        for at in range(whole, count):
            _linear_one(pixels, at, pixel + at, *tables)


@vector_op
def _columns_to_rows(rows: Memory, columns: Memory, squares: Index) -> None:
    for square in (squares * 0).up_to(squares):
        lines = [squares * k + square for k in range(LANES)]
        rows.transpose_from(columns, to=lines, of=[square * LANES + k for k in range(LANES)])


@vector_op
def _rows_to_columns(rows: Memory, columns: Memory, squares: Index) -> None:
    for square in (squares * 0).up_to(squares):
        lines = [squares * k + square for k in range(LANES)]
        columns.transpose_from(rows, to=[square * LANES + k for k in range(LANES)], of=lines)


@vector_op
def _copy(to: Memory, at: Index, source: Memory, of: Index, count: Index) -> None:
    to.copy_bytes(at, source, of, count)


@compiled
def write_greys(columns: Bytes, rows: Bytes, block: int, mask: Mask) -> None:
    """Copy a block's greys from `columns` into the mask, transposing them by way of `rows`."""
    (height, width), pitch = mask.shape, len(rows) // LANES
    _columns_to_rows(rows, columns, pitch // LANES)
    for lane in range(min(LANES, height - block * LANES)):
        _copy(mask, (block * LANES + lane) * width, rows, lane * pitch, width)


@compiled
def read_greys(columns: Bytes, rows: Bytes, block: int, mask: Mask) -> None:
    """Copy a block's greys from the mask into `columns`, transposing them by way of `rows`."""
    (height, width), pitch = mask.shape, len(rows) // LANES
    for lane in range(min(LANES, height - block * LANES)):
        _copy(rows, lane * pitch, mask, (block * LANES + lane) * width, width)
    _rows_to_columns(rows, columns, pitch // LANES)
