"""Saved models: a zip of `model.json` and `.npy` arrays, with no pickle. See docs/model-file.md."""

import dataclasses
import io
import json
import math
import zipfile
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from gam_core import InputError, registry
from gam_core.arrays import to_plain
from gam_core.errors import PluginError
from gam_core.machine import fits_in_memory
from jaxgam.annotations import Location
from jaxgam.atomic import is_address, replacing
from jaxgam.fitted.fit import Fit
from jaxgam.inference.summaries.row_summaries import summarize_rows
from jaxgam.storage.codec import Decoder, Encoder, require_plugin
from jaxgam.storage.migration import MIGRATIONS
from jaxgam.storage.rows import pack_rows, unpack_rows
from jaxgam.values.read import read_time
from jaxgam.version import __version__

FORMAT = "jaxgam model"
VERSION = 3
MAX_JSON_BYTES = 1 << 28
MAX_UNPACKED_BYTES = 1 << 35


class Saved(NamedTuple):
    """`model` is the kind of model, and `options` are its arguments by their public names."""

    model: str
    options: Mapping[str, object]
    fit: Fit


def write_model(saved: Saved, path: Location, keep_data: bool) -> None:
    kind, fit = saved.model, saved.fit
    summarize_rows(fit)
    table = fit.training.table if fit.training else None
    options = {k: _plain(v if table is None else table.in_row_order(v, k)) for k, v in saved.options.items()}
    encoder = Encoder()
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": f"jaxgam {__version__}",
        "model": kind,
        "options": encoder.encode(options),
        "fit": encoder.encode(fit),
        "data": encoder.encode(pack_rows(fit)) if keep_data else None,
        "objects": encoder.objects,
        "covariances": _covariance_packages(fit),
    }
    with replacing(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        archive.writestr(
            zipfile.ZipInfo("model.json"), json.dumps(document, allow_nan=False), zipfile.ZIP_DEFLATED
        )
        for index, array in enumerate(encoder.arrays):
            with archive.open(zipfile.ZipInfo(f"arrays/{index}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def _covariance_packages(fit: Fit) -> dict[str, str]:
    """By their registered names: nlme's spellings are only other names for those."""
    entries = (registry.find("covariance", term.structure) for term in fit.grouped_terms if term.structure)
    return {entry.name: entry.package for entry in entries}


def read_model(path: Location) -> Saved:
    if not isinstance(path, str | PathLike):
        raise InputError(f"load takes the path of a saved model, not {type(path).__name__}.")
    try:
        with _opened(path) as stream, zipfile.ZipFile(stream) as archive:
            return _read(archive, path)
    except (PluginError, _Refused):
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"Cannot open {path}: {error.strerror}.") from error
    except Exception as error:
        raise InputError(
            f"{path} is not a jaxgam model, or it is damaged ({type(error).__name__}: {error})."
        ) from error


def _opened(path: Location) -> IO[bytes]:
    if not is_address(path):
        return Path(path).expanduser().open("rb")
    from jaxgam.data.locations import content_at

    try:
        return io.BytesIO(content_at(str(path)))
    except InputError as error:
        raise _Refused(str(error)) from None


class _Refused(InputError):
    """A file that may be whole, but that this release will not open."""


def _read(archive: zipfile.ZipFile, path: Location) -> Saved:
    unpacked = sum(member.file_size for member in archive.infolist())
    if (
        unpacked > MAX_UNPACKED_BYTES
        or not fits_in_memory(unpacked)
        or archive.getinfo("model.json").file_size > MAX_JSON_BYTES
    ):
        raise _Refused(
            f"{path} unpacks to {unpacked / 1e9:.1f} GB, which is past the limit for a model or the free "
            "memory. If it is a model, save it again without keep_data, or load it on a larger machine."
        )
    document = json.loads(archive.read("model.json"))
    if document["format"] != FORMAT or type(document["version"]) is not int or document["version"] < 1:
        raise ValueError("model.json has another format")
    if document["version"] > VERSION:
        raise _Refused(
            f"{path} has format version {document['version']}, and jaxgam {__version__} reads up to "
            f"{VERSION}. Upgrade jaxgam to open it."
        )
    while document["version"] < VERSION:
        document = MIGRATIONS[document["version"]](document)
    for name, package in document.get("covariances", {}).items():
        require_plugin("covariance", name, package)
    decoder = Decoder(document["objects"], lambda index: _read_array(archive.read(f"arrays/{index:d}.npy")))
    fit = decoder.decode(document["fit"])
    if not isinstance(fit, Fit):
        raise ValueError("it holds no model")
    _check_sizes(fit)
    if document["data"] is not None:
        fit = dataclasses.replace(fit, training=unpack_rows(decoder.decode(document["data"])))
    return Saved(str(document["model"]), dict(decoder.decode(document["options"])), fit)


def _read_array(content: bytes) -> np.ndarray:
    stream = io.BytesIO(content)
    major, _ = np.lib.format.read_magic(stream)
    header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    shape, _, dtype = header(stream)
    if math.prod(shape) * dtype.itemsize != len(content) - stream.tell():
        raise ValueError("an array is not the size that its header states")
    return np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)


def _check_sizes(fit: Fit) -> None:
    size, estimate = fit.design.n_coef, fit.estimate
    found = (
        estimate.coefficients.shape,
        to_plain(estimate.gram).shape,
        estimate.sp.shape,
        fit.design.penalties.n_coef,
    )
    if found != ((size,), (size, size), fit.design.penalties.fixed.shape, size):
        raise ValueError("its estimates do not match its terms")


def _plain(option: object) -> object:
    """An option as the user gave it, with series, ranges and the like as arrays."""
    if isinstance(option, Mapping):
        return {key: _plain(value) for key, value in option.items()}
    if (time := read_time(option)) is not None:
        return (time.in_unit(1e-6).numbers).astype("M8[us]" if time.kind == "date" else "m8[us]")
    if isinstance(option, list | tuple):
        return [_plain(value) for value in option]
    if isinstance(option, type):
        return option()
    if isinstance(option, range) or (hasattr(option, "__array__") and not isinstance(option, np.generic)):
        array = np.asarray(option)
        return array.astype(str) if array.dtype.hasobject else array
    return option
