"""The parts of the report. A new one is a module here, a template of the same name, and a line below."""

from calibrator.report.sections import (
    calibration,
    details,
    groups,
    independence,
    notices,
    reads,
    samples,
    sites,
    verdict,
)

# The page and report.json follow this order.
SECTIONS = (
    verdict.SECTION,
    notices.SECTION,
    reads.SECTION,
    samples.SECTION,
    calibration.SECTION,
    groups.SECTION,
    sites.SECTION,
    independence.SECTION,
    details.SECTION,
)
