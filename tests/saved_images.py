"""Arrays as the bytes of files."""

import io
import zipfile
from pathlib import Path

import nibabel
import nrrd
import numpy as np
import tifffile
from PIL import Image


def saved(write, *arguments, **options):
    write(stream := io.BytesIO(), *arguments, **options)
    return stream.getvalue()


def picture(pixels, form="PNG", palette=None, **options):
    image = Image.fromarray(pixels)
    if palette is not None:
        image.putpalette(np.ravel(palette).tolist())
    return saved(image.save, form, **options)


def tiff(pixels, **options):
    return saved(tifffile.imwrite, pixels, **options)


def as_nrrd(values, **header):
    return saved(nrrd.write, values, header)


def nifti(values, sides=(1, 1, 1), unit="unknown", kind=nibabel.Nifti1Image):
    image = kind(values, np.diag([*sides, 1]))
    image.header.set_xyzt_units(unit)
    return image.to_bytes()


def zipped(files, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", method) as archive:
        for name, content in files.items():
            archive.writestr(zipfile.ZipInfo(name), content, method)
    return stream.getvalue()


def write_folder(folder, files):
    for name, content in files.items():
        (path := Path(folder, name)).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    return str(folder)
