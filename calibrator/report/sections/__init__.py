"""The parts of the report. A new one is a module here, a template of the same name, and a line below."""

from calibrator.report.sections import (
    accuracy,
    calibration,
    checks,
    details,
    drift,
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
    checks.SECTION,
    samples.SECTION,
    accuracy.SECTION,
    reads.SECTION,
    calibration.SECTION,
    groups.SECTION,
    sites.SECTION,
    drift.SECTION,
    independence.SECTION,
    details.SECTION,
)
