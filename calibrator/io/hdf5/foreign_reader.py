"""Reading a reads × flows dataset of signals that another program wrote."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import PurePosixPath

import h5py

from calibrator.core import limits
from calibrator.core.reads import Reads
from calibrator.io.bare_signals import HUNDREDTHS, checked_signals, is_in_hundredths, settle_key
from calibrator.io.hdf5.datasets import batch_rows, checked_cycle, checked_key, text_attribute
from calibrator.io.hdf5.guard import TEXT_KIND, Contents, DatasetFacts
from calibrator.io.source import Source
from calibrator.notices import reading

_NAME_DATASETS = ("names", "read_names", "ids", "read_ids")
_MOST_LISTED = 10


def read_foreign_batches(source: Source, file: h5py.File, contents: Contents) -> Iterator[Reads]:
    path = _choose_dataset(source, contents)
    dataset = file[path]
    cycle = source.flow_order or _stated_cycle(source, dataset)
    key = _stated_key(source, dataset) if source.key is None else source.key
    names_path = _find_names(contents, path)
    needs_scaling = False
    for rows in batch_rows(source, dataset):
        signals = checked_signals(source, dataset[rows.start : rows.stop], rows.start)
        # The first batch decides the scale and the key for the whole file.
        if rows.start == 0:
            needs_scaling = is_in_hundredths(signals)
        if needs_scaling:
            source.warn(reading.DATASET_IN_HUNDREDTHS, dataset=path)
            signals /= HUNDREDTHS
        if key is None:
            key = settle_key(source, signals, cycle, usual=None)
        if names_path:
            names = _read_names(source, file[names_path], rows)
        else:
            names = [f"read{row + 1}" for row in rows]
        yield Reads.from_signals(signals, cycle, key, names)


def _choose_dataset(source: Source, contents: Contents) -> str:
    fitting = [path for path, facts in contents.datasets.items() if _could_be_signals(facts)]
    descriptions = [f"{path!r} {contents.datasets[path].shape}" for path in fitting[:_MOST_LISTED]]
    listed = ", ".join(descriptions) or "none"
    if source.dataset is not None:
        path = source.dataset.strip("/")
    elif len(fitting) == 1:
        path = fitting[0]
    elif fitting:
        raise source.error(f"several datasets could be reads × flows; choose with --dataset: {listed}")
    else:
        contents.refuse_faults(source)
        raise source.error("it has no dataset of numbers in two dimensions, reads × flows")

    groups = [str(group) for group in PurePosixPath(path).parents]
    contents.refuse_faults(source, path, *groups)
    if path not in contents.datasets:
        raise source.error(f"{path!r} is not among its datasets; those that fit: {listed}")
    if path not in fitting:
        raise source.error(f"{path!r} is not reads × flows of numbers; those that fit: {listed}")
    return path


def _could_be_signals(facts: DatasetFacts) -> bool:
    return len(facts.shape) == 2 and facts.kind in "iuf"


def _nearest_attribute(dataset: h5py.Dataset, name: str) -> str | None:
    for item in (dataset, dataset.parent, dataset.file):
        text = text_attribute(item, name)
        if text is not None:
            return text
    return None


def _stated_cycle(source: Source, dataset: h5py.Dataset) -> str:
    stated = _nearest_attribute(dataset, "flow_order")
    if not stated:
        raise source.error("the file does not state its flow order: give it with --flow-order, such as TACG")
    return checked_cycle(source, stated)


def _stated_key(source: Source, dataset: h5py.Dataset) -> str | None:
    stated = _nearest_attribute(dataset, "key")
    if stated is None:
        return None
    return checked_key(source, stated)


def _find_names(contents: Contents, signals_path: str) -> str | None:
    """The path of a sound dataset beside the signals that has a name for each read."""
    count = contents.datasets[signals_path].shape[0]
    wanted = DatasetFacts((count,), TEXT_KIND)
    for label in _NAME_DATASETS:
        path = str(PurePosixPath(signals_path).with_name(label))
        if contents.datasets.get(path) == wanted and path not in contents.faults:
            return path
    return None


def _read_names(source: Source, dataset: h5py.Dataset, rows: range) -> list[str]:
    texts = dataset.asstr("utf-8", "replace")
    names = texts[rows.start : rows.stop].tolist()
    limits.check_names(source.name, names, rows.start)
    return names
