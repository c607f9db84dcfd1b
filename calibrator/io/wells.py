"""Ion Torrent's raw signals: `1.wells`, as HDF5 or as the older flat file."""

from __future__ import annotations

from typing import IO

import numpy as np


def write_wells(stream: IO[bytes], signals: np.ndarray, flow_order: str, key: str) -> None:
    """Write rows × columns × flows signals as an HDF5 `1.wells`, to a stream that can also read and seek."""
    import h5py

    low, high = -5.0, 28.0  # the range that Torrent Suite spreads over 16 bits
    stored = np.rint((np.clip(signals, low, high) - low) * (65535 / (high - low))).astype(np.uint16)
    info = {"RAWWELLS_VERSION": "2", "FLOW_ORDER": flow_order, "LibraryKeySequence": key}
    with h5py.File(stream, "w") as file:
        chunks = tuple(map(min, stored.shape, (50, 50, 60)))
        wells = file.create_dataset("wells", data=stored, chunks=chunks, track_times=False)
        wells.attrs["convert_low"], wells.attrs["convert_high"] = np.array([[low], [high]], np.float32)
        for name, texts in (("info_keys", info.keys()), ("info_values", info.values())):
            file.create_dataset(name, data=list(texts), dtype=h5py.string_dtype("ascii"), track_times=False)
