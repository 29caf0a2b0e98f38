"""Stacks of images, as cameras' programs and labs' scripts save them."""

import h5py
import numpy as np
import pytest
from PIL import Image
from scipy.io import savemat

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
    "imagej.tif": lambda path: save_pages(path, STACK.astype(">u2")),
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


def test_files_that_are_refused(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_pages("stack.tif", STACK)
    whole = (tmp_path / "stack.tif").read_bytes()
    for length in range(8, len(whole) - 20, 61):  # as while the camera's program still writes
        (tmp_path / "cut.tif").write_bytes(whole[:length])
        with pytest.raises(ImageError, match="damaged"):
            read_images("cut.tif")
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
        (["junk"], "not a TIFF"),
        (["none.tif"], "cannot read"),
        (["*.fits"], "no file matches"),
    ]:
        with pytest.raises(ImageError, match=message):
            read_images(*paths)
    with pytest.raises(ImageError, match="12 images"):
        read_image("stack.tif")
