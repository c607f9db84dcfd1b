"""A run's report: built once as plain data, then drawn as a page, as MultiQC files or as a few lines.

``build.py`` gathers the data, ``grading.py`` judges it and ``summary.py`` puts that in words. The page is
``page.py`` with ``templates/``. Its plots are in ``plots.py``, and are drawn with ``charts.py``.
"""

from calibrator.report.build import build_report
from calibrator.report.facts import load_report
from calibrator.report.multiqc import MULTIQC_FILES, multiqc_files
from calibrator.report.page import render_html
from calibrator.report.summary import summary_lines

__all__ = ["MULTIQC_FILES", "build_report", "load_report", "multiqc_files", "render_html", "summary_lines"]
