"""Calling runs with a saved calibration."""

from __future__ import annotations

import os

from calibrator import io
from calibrator.calibration import Calibration
from calibrator.core.methods import STORED
from calibrator.core.threads import thread_count
from calibrator.engine import ReaderOptions, as_run, call_run, use_calibration
from calibrator.engine.arguments import Runs
from calibrator.engine.read_files import ReadFiles, Written
from calibrator.engine.run import Progress
from calibrator.notices.fitting import EMPTY_CALIBRATION


def apply(
    calibration: str | os.PathLike[str],
    runs: Runs,
    output: str | os.PathLike[str],
    *,
    format: str | None = None,
    threads: int | None = None,
    dataset: str | None = None,
    flow_order: str | None = None,
    key: str | None = None,
    progress: Progress | None = None,
) -> Written:
    """Call a run with a saved calibration, and write it to one file.

    What the reads tell each other belongs to a sample, so that is learned afresh from these inputs.

    Parameters
    ----------
    calibration : path
        A calibration.json, as `calibrate` or `Calibrator.save` writes it.
    runs : path, binary stream, Reads, or a list of them
        The inputs of one run, in any format that `open` reads. ``"-"`` is standard input.
    output : path
        The file to write. Its extension gives the format, and ``.gz`` compresses it. ``"-"`` is standard
        output, as FASTQ.
    format : str, optional
        The format to write, whatever the extension.
    threads : int, optional
        By default there is one for each core. The results do not depend on it.
    dataset, flow_order, key : str, optional
        For files that do not describe themselves, as in `open`.
    progress : callable, optional
        It is called with the name of each pass and the share of it that is done, which may be None.

    Returns
    -------
    Written
        It has the counts ``reads``, ``written`` and ``left_out`` (by reason), and ``warnings``.

    Examples
    --------
    >>> import calibrator
    >>> run = calibrator.simulate(200, flows=200, gain=0.8, seed=1).reads
    >>> report = calibrator.calibrate(run, "out")
    >>> calibrator.apply("out/calibration.json", run, "again.fastq.gz").written
    200
    """
    threads = thread_count(threads)
    saved = Calibration.load(calibration)
    run = as_run(runs, ReaderOptions(dataset, flow_order, key), progress=progress)
    with run, io.Outputs([*run.files, calibration]) as outputs:
        read_files = ReadFiles(outputs, run.notices)
        read_files.open(output, format)
        calibrated = use_calibration(run, saved, str(calibration), threads)
        if saved.method is STORED:
            run.notices.add(EMPTY_CALIBRATION(calibration))
        call_run(calibrated, [read_files])
        return read_files.close()
