"""The HDF5 layout of a result file, written and read. docs/result-file.md describes it.

Top-level groups follow netCDF-4, with a dimension scale on every axis, because ArviZ opens each
of them. The chains' state sits one level deeper, where ArviZ does not look.
"""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np

from hpc_hybrid.arrays import Array
from hpc_hybrid.diagnostics.statistics import Statistics
from hpc_hybrid.storage.records import FIELD, FORMAT_VERSION, SERIES, Header, Progress
from hpc_hybrid.version import __version__, library_versions

FORMAT = "hpc-hybrid"

_HEADER_FACTS = ("run_id", "problem", "definition", "fingerprints", "modes")
_PROGRESS_FACTS = ("sequence", "step", "draws", "complete", "ending", "facts", "seconds")


def write_header(file: h5py.File, header: Header, chains: int, draws: int) -> None:
    """Write the constant groups, and reserve room for `draws` draws of each chain."""
    file.attrs["header"] = json.dumps({name: getattr(header, name) for name in _HEADER_FACTS})
    one_axis = len(header.axes) == 1
    place = {"x": header.axes[0]} if one_axis else {"point": np.arange(header.points)}
    samples = {"chain": np.arange(chains), "draw": np.arange(draws)}
    scales = {"posterior": samples | place, "sample_stats": samples}
    for name, axes in scales.items():
        _group(file, name, axes)
    for series in SERIES:
        group, name = series.split("/")
        shape = (chains, draws, header.points) if series == FIELD else (chains, draws)
        _attach(_reserve(file[group], name, shape), *scales[group])

    prior = {"chain": np.arange(1), "draw": np.arange(len(header.prior_draws))} | place
    _variable(_group(file, "prior", prior), "u", header.prior_draws[None], *prior)
    constants = _group(file, "constant_data", dict(zip("xy", header.axes, strict=False)) | place)
    _variable(constants, "truth", header.truth, *place)
    if header.observed is not None:
        index = {"observation": np.arange(len(header.observed))}
        _variable(_group(file, "observed_data", index), "y", header.observed, *index)
        _group(file, "constant_data", index)
        _variable(constants, "noise_sd", header.noise_sd, *index)
        _variable(constants, "observed_at", header.coordinates, *index)


def read_header(file: h5py.File) -> Header:
    """The inverse of `write_header`."""
    return Header(
        **json.loads(file.attrs["header"]),
        axes=[file["constant_data"][name][()] for name in "xy" if name in file["constant_data"]],
        prior_draws=file["prior/u"][0],
        truth=_optional(file, "constant_data/truth"),
        observed=_optional(file, "observed_data/y"),
        noise_sd=_optional(file, "constant_data/noise_sd"),
        coordinates=_optional(file, "constant_data/observed_at"),
    )


def write_progress(file: h5py.File, progress: Progress) -> None:
    """Write the configuration, the diagnostics and the state of the chains."""
    file.attrs.update(
        format=FORMAT,
        format_version=FORMAT_VERSION,
        inference_library=FORMAT,
        inference_library_version=__version__,
        versions=json.dumps(library_versions()),
        config=json.dumps(progress.config),
        seed=progress.config["run"]["seed"],
        progress=json.dumps({name: getattr(progress, name) for name in _PROGRESS_FACTS}),
    )
    _table(file, "diagnostics", "round", progress.history)
    if progress.statistics is not None:
        _table(file, "summary", "point", dataclasses.asdict(progress.statistics))
    if progress.first_invalid is not None:
        _table(file, "first_invalid", "grid_point", {"u": progress.first_invalid})
    if progress.predictions is not None:
        count, observations = progress.predictions.shape
        axes = {"sample": np.arange(count), "observation": np.arange(observations)}
        _variable(_group(file, "fit", axes), "y", progress.predictions, *axes)
    for name in ("per_chain", "shared"):
        group = file.create_group(f"state/{name}")
        for key, values in getattr(progress, name).items():
            group[key] = values


def read_progress(file: h5py.File, state: bool) -> Progress:
    """The inverse of `write_progress`. The chains' state, which may be large, is optional."""
    summary = _arrays(file, "summary", "point")
    return Progress(
        **json.loads(file.attrs["progress"]),
        config=json.loads(file.attrs["config"]),
        per_chain=_arrays(file, "state/per_chain") if state else {},
        shared=_arrays(file, "state/shared") if state else {},
        history=_arrays(file, "diagnostics", "round"),
        predictions=_optional(file, "fit/y"),
        first_invalid=_optional(file, "first_invalid/u"),
        statistics=Statistics(**summary) if summary else None,
    )


def _group(file: h5py.File, name: str, axes: Mapping[str, Array]) -> h5py.Group:
    group = file.require_group(name)
    for axis, values in axes.items():
        group.create_dataset(axis, data=values).make_scale(axis)
    return group


def _attach(dataset: h5py.Dataset, *axes: str) -> None:
    for dimension, axis in zip(dataset.dims, axes, strict=True):
        dimension.attach_scale(dataset.parent[axis])


def _variable(group: h5py.Group, name: str, values: Array | None, *axes: str) -> None:
    if values is not None:
        _attach(group.create_dataset(name, data=values), *axes)


def _table(file: h5py.File, name: str, axis: str, columns: Mapping[str, Array]) -> None:
    if columns:
        group = _group(file, name, {axis: np.arange(len(next(iter(columns.values()))))})
        for key, values in columns.items():
            _variable(group, key, values, axis)


def _reserve(group: h5py.Group, name: str, shape: tuple[int, ...]) -> h5py.Dataset:
    # Contiguous and placed at once, so that writing draws changes no metadata.
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    space = h5py.h5s.create_simple(shape)
    return h5py.Dataset(
        h5py.h5d.create(group.id, name.encode(), h5py.h5t.IEEE_F64LE, space, dcpl=properties)
    )


def _optional(file: h5py.File, name: str) -> Array | None:
    return file[name][()] if name in file else None


def _arrays(file: h5py.File, name: str, axis: str = "") -> dict[str, Any]:
    found: dict[str, Any] = {}

    def take(key: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and key != axis:
            found[key] = item[...]

    if name in file:
        file[name].visititems(take)
    return found
