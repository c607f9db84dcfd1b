"""Repeats a command through `Calibrator`, which must give the same reads and notices, or the same refusal."""

import warnings
from pathlib import Path

import calibrator
from calibrator import Calibrator, CalibratorError, CalibratorWarning
from calibrator.cli.arguments import parse_arguments
from calibrator.errors import for_commands, with_keywords

WARNING = "calibrator: warning: "
# The estimator writes nothing, so it cannot fail in these ways.
ABOUT_OUTPUT = ("also an input", "it is a folder", "it is a file", "nothing to write")


def check_estimator_agrees(arguments, status, lines):
    """``lines`` are what the command said. Only `calibrate` and `apply` have a twin in the estimator."""
    if arguments[0] not in ("calibrate", "apply") or status == 2:
        return
    if status and any(cause in lines[0] for cause in ABOUT_OUTPUT):
        return
    args = parse_arguments([str(argument) for argument in arguments])
    try:
        called, notices = through_estimator(args)
    except CalibratorError as error:
        assert lines == [f"calibrator: error: {for_commands(error)}"]
        return
    assert status == 0, f"the estimator accepted what the command refused: {lines}"

    said = {with_keywords(line.removeprefix(WARNING)) for line in lines if line.startswith(WARNING)}
    written = calibrator.write(called, "twin.fastq")
    assert notices | set(written.warnings) == said
    output = Path(args.output, "reads.fastq") if arguments[0] == "calibrate" else Path(args.output)
    assert Path("twin.fastq").read_bytes() == output.read_bytes()
    Path("twin.fastq").unlink()


def through_estimator(args):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CalibratorWarning)
        runs = args.runs
        if args.dataset or args.flow_order or args.key:
            options = {"dataset": args.dataset, "flow_order": args.flow_order, "key": args.key}
            runs = [calibrator.read(run, **options) for run in runs]
        if hasattr(args, "calibration"):
            model = Calibrator.load(args.calibration)
        else:
            model = Calibrator(args.method).fit(runs)
        called = model.call(runs)
    # The command has the calibration's path to call it by, and the estimator has not.
    name = getattr(args, "calibration", "")
    return called, {str(warning.message).replace("the fitted run", name) for warning in caught}
