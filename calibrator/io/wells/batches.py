"""Wells as reads with no calls, whichever layout their file has."""

from __future__ import annotations

import re

import numpy as np

from calibrator.core.flow_order import end_of_key, spell_out
from calibrator.core.limits import MAX_SIGNAL, check_flows
from calibrator.core.reads import Inserts, Reads
from calibrator.io.flow_orders import NO_FLOW_ORDER, USUAL_KEY
from calibrator.io.source import Source
from calibrator.io.wells.mask import Mask
from calibrator.notices import reading

# Names start with the ID that the base caller gives the run, which the file does not know.
_RUN_ID = "wells"
_BLOCK_FOLDER = re.compile(r"block_X(?P<column>\d{1,5})_Y(?P<row>\d{1,5})")


def is_bases(text: str) -> bool:
    return re.fullmatch("[ACGT]+", text) is not None


class WellBatcher:
    """Makes batches from the signals of some wells and their rows and columns in the file.

    ``order`` and ``key`` are what the file states, which may be nothing.
    """

    def __init__(self, source: Source, shape: tuple[int, int], flows: int, order: str, key: str) -> None:
        check_flows(source.name, flows)
        if not source.flow_order and not is_bases(order.upper()):
            raise source.error(NO_FLOW_ORDER)
        self._source = source
        self._mask = Mask(source, shape)
        self._flow_order = spell_out(source.flow_order or order, flows)
        self._key = _settle_key(source, key.upper())
        self._first_row, self._first_column = _corner_of_block(source)
        rows, columns = shape
        self._chip_shape = [self._first_row + rows, self._first_column + columns]

    def batch(self, signals: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> Reads:
        signals = np.array(signals, np.float32, order="C")
        is_sound = (np.abs(signals) <= MAX_SIGNAL).all(axis=1)
        if not is_sound.all():
            self._source.warn(reading.WELLS_NOT_FINITE)
            signals[~is_sound] = 0
        is_empty, is_masked = self._mask.look_up(rows, columns)
        chip_rows = rows.astype(np.int32) + self._first_row
        chip_columns = columns.astype(np.int32) + self._first_column
        wells = zip(chip_rows.tolist(), chip_columns.tolist(), strict=True)
        return Reads(
            signals=signals,
            flow_order=self._flow_order,
            key=self._key,
            names=[f"{_RUN_ID}:{row:05}:{column:05}" for row, column in wells],
            inserts=self._inserts(len(signals)),
            phased=True,
            columns={"row": chip_rows, "column": chip_columns, "empty": is_empty, "masked": is_masked},
            header={"chip": list(self._chip_shape)},
        )

    def _inserts(self, count: int) -> Inserts:
        """Until the wells are called, each insert is all that follows the key."""
        first, lead = end_of_key(self._key, self._flow_order)
        return Inserts(
            first=np.full(count, first, np.int32),
            end=np.full(count, len(self._flow_order), np.int32),
            lead=np.full(count, lead, np.int32),
            tail=np.zeros(count, np.int32),
        )


def _settle_key(source: Source, stated: str) -> str:
    if source.key is not None:
        return source.key
    return stated if is_bases(stated) else USUAL_KEY


def _corner_of_block(source: Source) -> tuple[int, int]:
    """A large chip is stored as blocks, and only a block's folder says at which row and column it starts."""
    if source.original_path:
        folder = source.original_path.absolute().parent
        block = _BLOCK_FOLDER.fullmatch(folder.name)
        if block:
            return int(block["row"]), int(block["column"])
    return 0, 0
