"""The files of a report: JSON, the page, and MultiQC's."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from calibrator import io
from calibrator.core.stored_json import to_json
from calibrator.errors import OutputError, UsageError
from calibrator.pipeline.names import file_label
from calibrator.pipeline.stages import BackgroundChoice
from calibrator.report import MULTIQC_FILES, multiqc_files, render_html
from calibrator.theory import Background


class ReportFiles:
    """Opens its files at once, so that a folder which cannot be written stops a job before it starts."""

    def __init__(self, outputs: io.Outputs, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        if os.fspath(folder) == "-":
            raise UsageError("this command writes a folder, so its output cannot be standard output (-)")
        if os.path.isfile(self.folder):  # noqa: PTH113  unlike Path's, this never raises
            raise OutputError(folder, "it is a file, but a folder is needed")
        self.names = ["report.html", "report.json", *MULTIQC_FILES]
        self._files = {name: outputs.add(self.folder / name) for name in self.names}

    def write(self, report: dict[str, Any], name: str | None) -> None:
        self._files["report.json"].write(to_json(report))
        self._files["report.html"].write(render_html(report).encode(errors="replace"))
        # Runs are often all called run.sff or 1.wells, so the folder's name is needed to tell them apart.
        label, folder = file_label(report["inputs"][0]), self.folder.resolve().name
        name = name or (label if label == folder else f"{folder}-{label}")
        for file, content in multiqc_files(report, name).items():
            self._files[file].write(to_json(content))


def describe_background(choice: BackgroundChoice) -> str:
    return "given" if isinstance(choice, Background) else os.fspath(choice)
