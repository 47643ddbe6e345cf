"""Saved models: a zip of `model.json` and `.npy` arrays, with no pickle. See docs/model-file.md."""

import dataclasses
import io
import json
import math
import zipfile
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from gam_core import Factor, InputError, Observations
from gam_core.errors import PluginError
from gam_core.machine import available_memory
from gam_core.problem import MemoryRows
from gam_core.state import SAVEABLE, saved_name
from jaxgam import __version__
from jaxgam.fitted.fit import NOT_SAVED, Fit, Training
from jaxgam.io.atomic import replacing
from jaxgam.io.codec import Decoder, Encoder, saveable_class
from jaxgam.models.model import Model
from jaxgam.values.read import read_time

FORMAT = "jaxgam model"
VERSION = 1
MAX_JSON_BYTES = 1 << 28
MAX_UNPACKED_BYTES = 1 << 35


def save(model: Model, path: str | PathLike[str], *, keep_data: bool = False) -> None:
    """See `Model.save`."""
    fit = model._fit
    model._remember_all()
    kind = next(saved_name(cls) for cls in type(model).__mro__ if SAVEABLE.get(saved_name(cls)) is cls)
    options = {name: _plain(value) for name, value in vars(model).items() if name != "_result"}
    options |= {name: None for name in NOT_SAVED if name in options}
    encoder = Encoder()
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": f"jaxgam {__version__}",
        "model": kind,
        "options": encoder.encode(options),
        "fit": encoder.encode(fit),
        "data": encoder.encode(_pack_rows(fit)) if keep_data else None,
        "objects": encoder.objects,
    }
    with replacing(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        archive.writestr(
            zipfile.ZipInfo("model.json"), json.dumps(document, allow_nan=False), zipfile.ZIP_DEFLATED
        )
        for index, array in enumerate(encoder.arrays):
            with archive.open(zipfile.ZipInfo(f"arrays/{index}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def load(path: str | PathLike[str], *, context: Mapping[str, Any] | None = None) -> Any:
    """Open a model that `save` wrote. `context` supplies again any function that its formula calls."""
    if not isinstance(path, str | PathLike):
        raise InputError(f"load takes the path of a saved model, not {type(path).__name__}.")
    try:
        with zipfile.ZipFile(Path(path).expanduser()) as archive:
            model = _read(archive, path)
    except (PluginError, _Refused):
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"Cannot open {path}: {error.strerror}.") from error
    except Exception as error:
        raise InputError(
            f"{path} is not a jaxgam model, or it is damaged ({type(error).__name__}: {error})."
        ) from error
    if context is not None:
        model.context = context
        model._result = dataclasses.replace(model._fit, variables=model._fit.variables.with_context(context))
    return model


class _Refused(InputError):
    """A file that may be whole, but that this release will not open."""


def _read(archive: zipfile.ZipFile, path: str | PathLike[str]) -> Any:
    unpacked = sum(member.file_size for member in archive.infolist())
    if (
        unpacked > min(MAX_UNPACKED_BYTES, available_memory())
        or archive.getinfo("model.json").file_size > MAX_JSON_BYTES
    ):
        raise _Refused(
            f"{path} unpacks to {unpacked / 1e9:.1f} GB, "
            "which is past the limit for a model or the free memory. "
            "If it is a model, save it again without keep_data, or load it on a larger machine."
        )
    document = json.loads(archive.read("model.json"))
    if document["format"] != FORMAT or type(document["version"]) is not int or document["version"] < 1:
        raise ValueError("model.json has another format")
    if document["version"] > VERSION:
        raise _Refused(
            f"{path} has format version {document['version']}, "
            f"and jaxgam {__version__} reads up to {VERSION}. "
            "Upgrade jaxgam to open it."
        )
    decoder = Decoder(document["objects"], lambda index: _read_array(archive.read(f"arrays/{index:d}.npy")))
    cls = saveable_class(document["model"])
    fit = decoder.decode(document["fit"])
    if not issubclass(cls, Model) or not isinstance(fit, Fit):
        raise ValueError("it holds no model")
    _check_sizes(fit)
    if document["data"] is not None:
        fit = dataclasses.replace(fit, training=_unpack_rows(decoder.decode(document["data"])))
    model = object.__new__(cls)
    vars(model).update(decoder.decode(document["options"]), _result=fit)
    return model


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
    found = estimate.coefficients.shape, estimate.gram.shape, estimate.sp.shape, fit.design.penalties.n_coef
    if found != ((size,), (size, size), fit.design.penalties.fixed.shape, size):
        raise ValueError("its estimates do not match its terms")


def _plain(option: Any) -> Any:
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


def _pack_rows(fit: Fit) -> dict[str, Any]:
    training = fit.training
    if training is None or not fit.rows.in_memory:
        raise InputError("keep_data=True needs training rows in memory, and this model has none.")
    frame, obs = fit.rows.sample()
    return {
        "numbers": {name: column for name, column in frame.items() if not isinstance(column, Factor)},
        "factors": {
            name: (f.codes, f.levels, f.ordered) for name, f in frame.items() if isinstance(f, Factor)
        },
        "observations": obs._asdict(),
        "kept": training.kept,
    }


def _unpack_rows(data: dict[str, Any]) -> Training:
    frame = data["numbers"] | {name: Factor(*parts) for name, parts in data["factors"].items()}
    return Training(MemoryRows(frame, Observations(**data["observations"])), None, data["kept"])
