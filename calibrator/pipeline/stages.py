"""The steps that the commands and the estimator put together."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass, replace

from calibrator.calibration import Calibration
from calibrator.core.reads import Calls, Reads
from calibrator.emission.options import FitOptions
from calibrator.emission.student_t.fit import fit_calibration, uncalibrated
from calibrator.emission.summary import FitSummary
from calibrator.errors import InputError, UsageError
from calibrator.frontends.ion_phasing import Phasing, holds_phasing
from calibrator.pipeline.caller import Caller
from calibrator.pipeline.run import CorrectedRun, Run, RunInMemory
from calibrator.pipeline.survey import Survey
from calibrator.qc import IndependenceResult, assess_independence
from calibrator.theory import Background

BackgroundChoice = str | os.PathLike[str] | Background

_PHASED_SAMPLE_VALUES = 1_200_000  # the phasing stage is slow, and the fit needs no more
_PHASED = "The signals held phasing, so the reads were first called with a model of it."
_ILLEGIBLE = "The signals could not be read as bases, so they say nothing about the sample."
_MIXED = "No one set of thresholds suits all the inputs, and their miscalls would pass for dependence."


@dataclass(frozen=True, eq=False)
class Fit:
    calibration: Calibration
    summary: FitSummary
    sample: Reads  # after the phasing stage, if there is one
    background: str | Background
    instrument: Calls | None = None  # the sample's calls from before that stage

    def test_independence(self, alpha: float = 0.05, *, mixed: bool = False) -> IndependenceResult:
        """On calls from the signal alone: others would pass by construction, or inherit their prior."""
        lengths = self.summary.valleys.call_batch(self.sample.signals)
        result = assess_independence(self.sample, lengths, self.background, alpha)
        if self.summary.legible and not mixed:
            return result
        why = _MIXED if mixed else _ILLEGIBLE
        return IndependenceResult("inconclusive", 1.0, why, alpha, result.background, result.library)


def resolve_background(choice: BackgroundChoice) -> str | Background:
    """``"iid"`` and ``"markov"`` are estimated from the run; anything else names a FASTA file."""
    if isinstance(choice, Background) or choice in ("iid", "markov"):
        return choice if isinstance(choice, Background) else str(choice)
    if not isinstance(choice, str | os.PathLike):
        raise UsageError(f"the background must be iid, markov or a FASTA file, not {choice!r}")
    from calibrator.io.sequences import read_sequences

    try:
        return Background.from_sequences(bases for _, bases, _ in read_sequences(choice))
    except UsageError as error:
        raise InputError(choice, str(error)) from None


def fit_sample(sample: Reads, options: FitOptions) -> Fit:
    if not holds_phasing(sample):
        return Fit(*fit_calibration(sample, options), sample, options.background)
    phasing = Phasing.fit(sample, options.threads)
    sample = sample[_affordable(sample)]
    corrected = _corrected(sample, phasing, options.threads)
    if phasing.recalls or sample.calls is None:
        calibration, summary = fit_calibration(corrected, replace(options, after_phasing=True))
        summary = replace(summary, reason=_PHASED if calibration.model else summary.reason)
    else:
        calibration, summary = uncalibrated(
            corrected, options, "the run is too small to learn its phasing from"
        )
    return Fit(replace(calibration, phasing=phasing), summary, corrected, options.background, sample.calls)


def _affordable(sample: Reads) -> slice:
    return slice(None, None, math.ceil(sample.signals.size / _PHASED_SAMPLE_VALUES))


def _corrected(reads: Reads, phasing: Phasing, threads: int) -> Reads:
    run = CorrectedRun(RunInMemory(reads), phasing, threads, keep=False)
    return Reads.concatenate([batch.reads for batch in run.batches("fitting")])


def prepare_caller(
    calibration: Calibration, run: Run, survey: Survey, threads: int, fit: Fit | None = None
) -> tuple[Caller, Run]:
    """A caller that knows the run's k-mers, and the run as that caller takes it.

    A ``fit`` to this survey has taken its sample through the phasing stage already.
    """
    calibration = calibration.for_flows(survey.sample.flow_order, survey.source)
    if calibration.phasing:
        run = run.enter_context(
            CorrectedRun(run, calibration.phasing, threads, keep=calibration.context is not None)
        )
    elif survey.sample.phased:
        raise InputError(
            survey.source, "its signals still hold phasing, but the calibration was made without any"
        )
    caller = Caller(calibration)
    if calibration.context and survey.reads.total() > 1:  # a single read has no others to learn from
        drawn, owners = survey.sample, survey.owners
        if calibration.phasing:
            rows = _affordable(drawn)
            drawn = fit.sample if fit else _corrected(drawn[rows], calibration.phasing, threads)
            owners = owners[rows]
        by_sample = {name: drawn[owners == name] if name else drawn for name in dict.fromkeys(owners)}
        caller.count_kmers(run, by_sample, survey.flows, threads)
    return caller, run


def settle_method(fit: Fit, caller: Caller, samples: int = 1) -> Fit:
    """Whether context is used is known only once all of the run's k-mers are counted."""
    method, summary = fit.calibration.method, fit.summary
    if summary.requested == "auto" and method != "stored":
        method = "context" if caller.kmers else "chain"
        why = _describe_depth(caller, samples)
    else:
        why = "" if method == "stored" else f"The method {method} was asked for."
    summary = replace(summary, method=method, reason=f"{why} {summary.reason}".strip())
    return replace(fit, calibration=replace(fit.calibration, method=method), summary=summary)


def _describe_depth(caller: Caller, samples: int) -> str:
    known = f"the other reads' k-mers remove {caller.gain:.0%} of the uncertainty about a read's next base"
    if samples > 1:
        return f"Context is used for {len(caller.kmers):,} of {samples:,} samples. In the deepest, {known}."
    return f"The run is {'deep' if caller.kmers else 'too shallow for context'}: {known}."
