"""Files as NumPy, MATLAB and spreadsheets save them."""

import h5py
import numpy as np
import openpyxl
import scipy.io


def npz(path, **arrays):
    with path.open("wb") as file:
        np.savez_compressed(file, **arrays)


def mat_5(path, **arrays):
    scipy.io.savemat(path, arrays, appendmat=False, do_compression=True)


def mat_73(path, **arrays):
    """HDF5 behind MATLAB's 512-byte header, with each array column by column."""

    def write(group, content):
        for name, value in content.items():
            if isinstance(value, dict):
                write(group.create_group(name), value)
                continue
            array = np.atleast_2d([*map(ord, value)] if isinstance(value, str) else value)
            kind = {"float64": "double", "bool": "logical"}.get(array.dtype.name, array.dtype.name)
            group[name] = array.T.astype("u1") if kind == "logical" else array.T
            group[name].attrs["MATLAB_class"] = np.bytes_(
                "char" if isinstance(value, str) else kind
            )

    with h5py.File(str(path), "w", userblock_size=512) as file:
        write(file, arrays)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file, Platform: PCWIN64".ljust(124) + b"\x00\x02IM")


def xlsx(path, **sheets):
    book = openpyxl.Workbook()  # its first sheet stays empty
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows.tolist() if isinstance(rows, np.ndarray) else rows:
            sheet.append(row if isinstance(row, list) else [row])
    book.save(path)


ARCHIVES = [npz, mat_5, mat_73]
CONTAINERS = [*ARCHIVES, xlsx]
