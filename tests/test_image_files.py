"""Stacks of images, as cameras' programs and labs' scripts save them."""

import struct
import tracemalloc
import zlib

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy.io import savemat

from slmclient import FileWarning
from slmclient.imaging import ImageError, read_image, read_images

STACK = np.random.default_rng(0).integers(0, 2**16, (12, 7, 9), np.uint16)


def save_pages(path, stack, **options):
    first, *others = map(Image.fromarray, stack)
    first.save(path, save_all=True, append_images=others, **options)


def save_hdf5(path, images):
    with h5py.File(path, "w") as file:
        file["images/camera/first"], file["times"], file["note"] = images, np.arange(30), "text"


WRITERS = {
    "plain.tif": lambda path: save_pages(path, STACK),
    "lzw.tiff": lambda path: save_pages(path, STACK, compression="tiff_lzw"),
    "motorola.tif": lambda path: save_pages(path, STACK.astype(">u2")),
    "one directory.tif": lambda path: tifffile.imwrite(path, STACK, imagej=True, truncate=True),
    "double.tif": lambda path: tifffile.imwrite(path, STACK.astype("f8")),
    "unsigned.tif": lambda path: tifffile.imwrite(path, STACK.astype("u4"), compression="zlib"),
    "tiled.ome.tif": lambda path: tifffile.imwrite(path, STACK, tile=(16, 16)),
    "big.tif": lambda path: save_pages(path, STACK, big_tiff=True),
    "float.tif": lambda path: save_pages(path, STACK.astype("f4")),
    "signed.tif": lambda path: save_pages(path, STACK.astype("i4")),
    "stack.npy": lambda path: np.save(path, np.asfortranarray(STACK[:, None])),
    "stack.npz": lambda path: np.savez(path, frames=STACK, exposure_s=0.02),
    "stack.mat": lambda path: savemat(path, {"frames": STACK.transpose(1, 2, 0), "gain": 300}),
    "stack.h5": lambda path: save_hdf5(path, STACK),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_stack_in_one_file(tmp_path, name):
    WRITERS[name](tmp_path / name)
    np.testing.assert_array_equal(read_images(tmp_path / name), STACK)


def test_folders_and_patterns_go_by_the_files_numbers(tmp_path):
    (run := tmp_path / "run [1]").mkdir()
    for number, image in enumerate(STACK):
        Image.fromarray(image).save(run / f"shot{number}.PNG")
        save_hdf5(tmp_path / f"{number}.h5", image)
    for litter in ("Thumbs.db", "notes.txt", "._shot0.png"):
        (run / litter).write_text("x")
    for path in (run, tmp_path / "*.h5", tmp_path / "*.h5:images.camera.first"):
        np.testing.assert_array_equal(read_images(path), STACK)
    np.testing.assert_array_equal(read_images(run / "shot3.PNG", tmp_path / "1.h5"), STACK[[3, 1]])
    np.save(run / "mean.npy", STACK[0])
    with pytest.raises(ImageError, match=r"\.npy and \.png files"):
        read_images(run)


def test_one_image(tmp_path):
    np.savetxt(text := tmp_path / "shot.asc", STACK[0], "%d", "\t")
    np.testing.assert_array_equal(read_image(text), STACK[0])
    np.savetxt(text, STACK[0], "%d", ",", newline=",\r\n", encoding="utf-8-sig")
    np.testing.assert_array_equal(read_image(text), STACK[0])
    Image.fromarray(greys := STACK[0].astype("u1")).convert("RGB").save(bmp := tmp_path / "a.bmp")
    np.testing.assert_array_equal(read_image(bmp), greys)


def test_a_12_bit_pgm_keeps_its_counts(tmp_path):
    counts = STACK[0] // 16
    header = b"P5\n# gain 2\n9 7\n4095\n"
    (path := tmp_path / "shot.pgm").write_bytes(header + counts.astype(">u2").tobytes())
    np.testing.assert_array_equal(read_image(path), counts)


def test_16_bits_of_colour_are_not_cut_to_8(tmp_path):
    greys = np.stack(3 * [STACK[0]], axis=-1)
    chunks = [
        b"IHDR" + struct.pack(">IIBBBBB", 9, 7, 16, 2, 0, 0, 0),
        b"IDAT" + zlib.compress(b"".join(b"\0" + row.astype(">u2").tobytes() for row in greys)),
        b"IEND",
    ]
    framed = (struct.pack(f">I{len(c)}sI", len(c) - 4, c, zlib.crc32(c)) for c in chunks)
    (tmp_path / "shot.png").write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(framed))
    with pytest.raises(ImageError, match="save it as 16-bit grey"):
        read_image(tmp_path / "shot.png")
    tifffile.imwrite(tmp_path / "shot.tif", greys, photometric="rgb")
    np.testing.assert_array_equal(read_image(tmp_path / "shot.tif"), STACK[0])


def test_a_lost_frame_is_left_out_by_name(tmp_path):
    for number, images in enumerate([[], STACK[0], [], STACK[1]]):
        save_hdf5(tmp_path / f"shot{number}.h5", images)
    with pytest.warns(FileWarning, match=r"shot0.h5.*shot2.h5.*2 of 4 files left out"):
        np.testing.assert_array_equal(read_images(tmp_path / "*:images.camera.first"), STACK[:2])
    with pytest.raises(ImageError, match=r"no image in .*shot2"):
        read_images(tmp_path / "shot2.h5:images.camera.first")


def test_one_exposure_of_each_shot(tmp_path):
    for number, exposures in enumerate(shots := STACK.reshape(6, 2, 7, 9)):
        save_hdf5(tmp_path / f"{number}.h5", exposures)
    with pytest.warns(FileWarning, match="holds 2 frames.*--frame 0"):
        np.testing.assert_array_equal(read_images(tmp_path), STACK)
    np.testing.assert_array_equal(read_images(tmp_path, frame=0), STACK[::2])
    np.testing.assert_array_equal(read_image(tmp_path / "2.h5", frame=1), STACK[5])
    with pytest.raises(ImageError, match="no frame 2"):
        read_images(tmp_path, frame=2)
    np.save(tmp_path / "run.npy", shots)
    np.testing.assert_array_equal(read_images(tmp_path / "run.npy", frame=1), STACK[1::2])


@pytest.mark.parametrize("name", ["run.tif", "run.npy", "run.h5", "shots"])
def test_reading_takes_little_more_memory_than_the_images(tmp_path, name):
    stack = np.ones((40, 256, 256), np.uint16)
    if name == "shots":
        (tmp_path / name).mkdir()
        for number, image in enumerate(stack):
            tifffile.imwrite(tmp_path / name / f"{number}.tif", image)
    else:
        save = {"run.tif": tifffile.imwrite, "run.npy": np.save, "run.h5": save_hdf5}[name]
        save(tmp_path / name, stack)
    tracemalloc.start()
    try:
        assert read_images(tmp_path / name).shape == stack.shape
        assert tracemalloc.get_traced_memory()[1] < 1.3 * stack.nbytes
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", ["plain.tif", "lzw.tiff", "one directory.tif"])
def test_a_stack_that_is_still_being_written_is_refused(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    whole = path.read_bytes()
    for length in range(8, len(whole) - 20, 61):
        path.write_bytes(whole[:length])
        with pytest.raises(ImageError, match=r"damaged[^<]*$"):
            read_images(path)


def test_files_that_are_refused(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_pages("stack.tif", STACK)
    (tmp_path / "run.cxd").write_bytes(bytes.fromhex("d0cf11e0a1b11ae1") + bytes(600))
    colours = np.moveaxis(STACK[:3], 0, -1).astype("u1")
    for name in ("plot.png", "shot.jpg"):
        Image.fromarray(colours).save(name)
    np.save("colours.npy", colours)
    np.save("other.npy", STACK[:, 1:])
    np.savez("two.npz", first=STACK, second=STACK)
    (tmp_path / "junk").write_bytes(bytes(range(256)))
    for paths, message in [
        (["plot.png"], "colours"),
        (["shot.jpg"], "JPEG"),
        (["colours.npy"], "in colour"),
        (["stack.tif", "other.npy"], "9 x 6 pixels, but stack.tif is 9 x 7"),
        (["two.npz"], "two.npz:first"),
        (["run.cxd"], "HCImage.*export TIFF"),
        (["junk"], "not a TIFF"),
        (["none.tif"], "cannot read"),
        (["*.fits"], "no file matches"),
    ]:
        with pytest.raises(ImageError, match=message):
            read_images(*paths)
    with pytest.raises(ImageError, match="12 images"):
        read_image("stack.tif")
