"""Simulated stacks with known truth and a real stack's flaws. It shares no code with the product.

Each photon is placed by itself: most in a round core, and the rest in a halo of three times its
width. `python tests/fluorescence.py` prints the figures of docs/reference/accuracy.md.
"""

from dataclasses import dataclass, replace

import numpy as np


def lattice(columns, rows, spacing_um=5.0):
    return spacing_um * np.array([[x, y] for y in range(rows) for x in range(columns)], float) + 20


@dataclass
class Microscope:
    traps_um: np.ndarray
    px_per_um: float = 1.3
    width_px: float = 1.1
    photons: float = 200.0
    angle_deg: float = 97.0
    mirrored: bool = True
    distortion: float = 0.015  # at the furthest trap
    unevenness: float = 0.25  # of the atoms' brightness, from the middle to either side
    halo: float = 0.15
    stray_photons: float = 2.0  # a pixel; it is uneven, and changes from shot to shot
    read_noise: float = 1.5
    emccd: bool = False
    hot_share: float = 0.002
    cosmic_rays: float = 0.3  # a shot
    loading: float = 0.55
    poor_shots: float = 0.3  # with a tenth of that
    dead: tuple = ()
    margin_px: float = 14.0
    seed: int = 0

    def __post_init__(self):
        self.random = random = np.random.default_rng(self.seed)
        points = self.traps_um[:, 0] + 1j * self.traps_um[:, 1]
        points = (points - points.mean()) * self.px_per_um
        radius = max(np.abs(points).max(), 1)
        self.brightness = 1 + self.unevenness * points.real / radius
        self.brightness *= random.normal(1, 0.05, len(points))
        points = (points.conj() if self.mirrored else points) * np.exp(
            1j * np.radians(self.angle_deg)
        )
        points *= 1 + self.distortion * np.abs(points / radius) ** 2
        sites = np.column_stack([1.01 * points.real, points.imag])
        sites += random.normal(0, 0.05, sites.shape)
        self.sites_px = sites - sites.min(axis=0) + self.margin_px + random.random(2)
        self.shape = tuple((self.sites_px.max(axis=0) + self.margin_px + 1).astype(int)[::-1])
        y, x = np.indices(self.shape) / np.reshape(self.shape, (2, 1, 1))
        self.stray = self.stray_photons * (
            0.5 + x + 3 * np.exp(-((x - 0.3) ** 2 + (y - 0.6) ** 2) / 0.1)
        )
        self.hot = (random.random(self.shape) < self.hot_share) * random.uniform(
            30, 1500, self.shape
        )

    def but(self, **changes):
        return replace(self, **changes)

    def shots(self, count):
        """The images, and which traps held an atom."""
        poor = self.random.random((count, 1)) < self.poor_shots
        truth = self.random.random((count, len(self.sites_px))) < self.loading * (1 - 0.9 * poor)
        truth[:, list(self.dead)] = False
        return np.array([self.image(occupied) for occupied in truth]), truth

    def image(self, occupied):
        random, (height, width) = self.random, self.shape
        places = self.sites_px.repeat(random.poisson(self.photons * self.brightness * occupied), 0)
        widths = self.width_px * np.where(random.random((len(places), 1)) < self.halo, 3, 1)
        x, y = np.rint(places + widths * random.standard_normal(places.shape)).astype(int).T
        inside = (x >= 0) & (x < width) & (y >= 0) & (y < height)
        electrons = np.bincount((y * width + x)[inside], minlength=height * width).reshape(
            self.shape
        )
        electrons = electrons + random.poisson(self.stray * abs(random.normal(1, 0.15)) + self.hot)
        electrons = random.gamma(electrons) if self.emccd else electrons.astype(float)
        for _ in range(random.poisson(self.cosmic_rays)):
            row, column = random.integers(self.shape)
            electrons[row, column : column + random.integers(1, 4)] += random.uniform(300, 8000)
        counts = (20 if self.emccd else 2.2) * random.normal(electrons, self.read_noise)
        return np.rint(counts + random.normal(200, 0.5)).clip(0, 65535).astype(np.uint16)


def box_errors(scope, images, truth):
    """The usual method: 3 x 3 sums, here at the true sites and with thresholds from the truth."""
    columns, rows = np.rint(scope.sites_px).astype(int).T
    sums = sum(
        images[:, rows + i, columns + j].astype(float) for i in (-1, 0, 1) for j in (-1, 0, 1)
    )
    dark, lit = (np.ma.array(sums, mask=truth != held) for held in (False, True))
    (low, narrow), (high, wide) = (
        (np.ma.median(s, 0), np.ma.median(abs(s - np.ma.median(s, 0)), 0)) for s in (dark, lit)
    )
    return infidelity((sums > low + (high - low) * narrow / (narrow + wide)).filled(False), truth)


def infidelity(read, truth):
    return (read[~truth].mean() + 1 - read[truth].mean()) / 2


def sorted_shots(scope, first, count):
    """Images with atoms in 80% of the traps from the `first` on, and which of those have one."""
    truth = scope.random.random((count, len(scope.sites_px))) < 0.8
    truth[:, :first] = False
    return [scope.image(occupied) for occupied in truth], truth[:, first:]


CAMERAS = {
    "200 photons": {},
    "80 photons": {"photons": 80.0},
    "EMCCD, 40 photons": {"photons": 40.0, "emccd": True, "read_noise": 0.1, "stray_photons": 0.1},
    "Sites 3.5 widths apart": {"px_per_um": 0.77},
}

if __name__ == "__main__":
    import timeit

    from slmclient.imaging import fit_detector

    for name, flaws in CAMERAS.items():
        scope = Microscope(lattice(32, 32), dead=(0, 77, 500), **flaws)
        detector = fit_detector(scope.shots(100)[0], scope.traps_um, angle_deg=90, mirrored=True)
        images, truth = scope.shots(300)
        wrong = infidelity(np.array([detector.occupied(image) for image in images]), truth)
        times_s = timeit.repeat(
            "detector.occupied(images[0])", number=1, repeat=300, globals=globals()
        )
        print(
            f"{name}: reported {detector.fidelity:.5f}, true {1 - wrong:.5f}, "
            f"3 x 3 sums {1 - box_errors(scope, images, truth):.5f}, "
            f"{1e3 * np.median(times_s):.2f} ms an image"
        )
        loading_um, targets_um = scope.traps_um, lattice(24, 24, 4.5) + 26.2
        scope = scope.but(traps_um=np.vstack([loading_um, targets_um]), dead=range(1024, 1600))
        detector = fit_detector(scope.shots(100)[0], loading_um, angle_deg=90, mirrored=True)
        between, (images, truth) = detector.select(targets_um), sorted_shots(scope, 1024, 300)
        wrong = infidelity(np.array([between.occupied(image) for image in images]), truth)
        times_s = timeit.repeat("detector.select(targets_um)", number=1, globals=globals())
        print(f"  at other places: true {1 - wrong:.5f}, {1e3 * min(times_s):.0f} ms to select")
