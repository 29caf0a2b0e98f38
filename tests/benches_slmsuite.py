"""slmsuite's own Fourier and superpixel calibrations, on a bench of benches.py.

It is told what it would not find: the true grey scale, where the camera looks, and the exposures.
"""

import numpy as np
from slmsuite.hardware.cameras.camera import Camera
from slmsuite.hardware.cameraslms import FourierSLM
from slmsuite.hardware.slms.slm import SLM
from slmsuite.holography.toolbox.phase import blaze

# Its fringes need this much of the plane, beside the zeroth order.
VIEW = {"width": 260, "height": 260, "pixel_um": 0.33, "center_um": (52.0, 12.0)}


class BenchCamera(Camera):
    def __init__(self, bench):
        self.bench, self.seconds, self.exposures = bench, 1e-3, 0
        super().__init__((bench.camera.options.width, bench.camera.options.height), bitdepth=12)

    def close(self):
        pass

    def _get_exposure_hw(self):
        return self.seconds

    def _set_exposure_hw(self, exposure_s):
        self.seconds = exposure_s

    def _get_image_hw(self, timeout_s):
        self.exposures += 1
        return self.bench.grab(self.seconds)


class BenchPanel(SLM):
    def __init__(self, bench):
        self.bench, setup = bench, bench.truth.setup
        levels = np.interp(np.arange(256) / 256, setup.grey_waves, np.arange(256))
        self.greys = np.rint(levels).astype(np.uint8)
        size, wav_um = (setup.width, setup.height), setup.wavelength_nm / 1e3
        super().__init__(size, wav_um=wav_um, pitch_um=setup.pitch_um, settle_time_s=0, gpu=False)

    def close(self):
        pass

    def _set_phase_hw(self, display):
        self.bench.rig.slm.write(self.greys[display])  # past the daemon, which refuses a flat one


def run_slmsuite(bench, superpixels):
    """`superpixels` is their number along a side."""
    setup, options = bench.truth.setup, bench.camera.options
    panel = BenchPanel(bench)
    panel.set_phase(None)
    camera = BenchCamera(bench)
    camera.flush = lambda *_, **__: None  # this camera has no stale frames, so none are counted
    both, camera.exposures = FourierSLM(camera, panel), 0

    def expose_for(share_in_a_pixel):
        electrons = 0.7 * options.full_well_electrons
        camera.set_exposure(electrons / options.electrons_per_s / share_in_a_pixel)

    cell_um = setup.wavelength_nm * setup.focal_length_mm / setup.pitch_um / setup.width
    cell_px = cell_um / options.pixel_um
    point_px = np.array([options.width // 2, options.height // 2])
    point_um = bench.camera.to_um(point_px)

    expose_for(0.3 / 23 / cell_px**2)
    # For slmsuite more grey is less phase, which turns its plane by half a turn.
    centre = np.rint(-point_um / cell_um * (2 ** np.ceil(np.log2(setup.width)) / setup.width))
    both.fourier_calibrate(5, 8, centre, verbose=False)
    power = setup.beam_amplitude**2
    expose_for(4 * power.max() / power.mean() / superpixels**4 / cell_px**2)
    aside = (0.0, 0.3)  # where the rest of the panel sends its light
    both.wavefront_calibrate_superpixel(
        point_px, setup.width // superpixels, field_point=aside, field_point_units="freq", plot=-1
    )
    ratios = []
    for smooth in (0, 2, 4, 16):  # the best of these counts
        both.wavefront_calibration_superpixel_process(smooth=smooth, r2_threshold=0.5)
        panel.set_phase(blaze(panel, -point_um / setup.focal_length_mm / 1e3))
        ratios.append(bench.strehl(bench.rig.slm.frames[-1].mask, point_um))
    return {"exposures": camera.exposures, "strehl": max(ratios)}
