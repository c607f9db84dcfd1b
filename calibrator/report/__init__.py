"""A run's report: built once as plain data, then drawn as a page, as MultiQC files or as a few lines."""

from calibrator.report.build import build_report
from calibrator.report.multiqc import MULTIQC_FILES, multiqc_files
from calibrator.report.page import render_html
from calibrator.report.schema import load_report
from calibrator.report.summary import summary_lines

__all__ = ["MULTIQC_FILES", "build_report", "load_report", "multiqc_files", "render_html", "summary_lines"]
