"""The scikit-learn estimator."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from calibrator import io
from calibrator.calibration import Calibration
from calibrator.core.defaults import CONTEXT_LIMIT, MAX_QUALITY
from calibrator.core.reads import Reads
from calibrator.core.threads import in_order, thread_count
from calibrator.emission.options import FitOptions
from calibrator.emission.thresholds import Thresholds
from calibrator.errors import CalibratorWarning
from calibrator.pipeline.called import Called
from calibrator.pipeline.cautions import unsuited_inputs
from calibrator.pipeline.given import as_reads, is_one_read
from calibrator.pipeline.run import RunInMemory
from calibrator.pipeline.stages import (
    BackgroundChoice,
    fit_sample,
    prepare_caller,
    resolve_background,
    settle_method,
)
from calibrator.pipeline.survey import survey_run

if TYPE_CHECKING:
    from Bio.SeqRecord import SeqRecord

_REFIT = "give signals on the scale that was fitted, or fit again"


class Calibrator(TransformerMixin, BaseEstimator):
    """Fits base-calling thresholds and a signal model to a run, with no reference, and calls reads with them.

    Every method takes `Reads` or a path, or several, Biopython SFF records, or signals as reads × flows.
    For a single record or a single row of signals, arrays come back without the axis of reads.

    Parameters
    ----------
    method : "auto", "fixed", "ffcm", "chain" or "context"
    flow_order, key : str
        For bare signals only. ``flow_order`` is a cycle such as "TACG", or a letter for each flow.
        By default the key is TCAG or GACT if the first flows spell it.
    background : "iid", "markov", the path of a FASTA file, or a `calibrator.theory.Background`
        The bases whose counts the optimiser matches.
    context_limit : float
        The highest odds in favour of a signal that other reads may overrule.
    max_quality : int
    threads : int
        By default, one for each core. Results do not depend on it.

    Attributes
    ----------
    method_ : str
        The method used. It is "stored" if the run was too small, and the stored calls are then kept.
    flow_order_ : str
    thresholds_ : Thresholds
        The plain table: the calls of "fixed" and "ffcm", and the closest to those of the others.
    divergences_ : list of float
        From the FFCM distribution: of the stored calls, then after each round. Empty for a loaded model.
    converged_ : bool or None
    """

    divergences_: list[float]
    converged_: bool | None

    def __init__(
        self,
        method: str = "auto",
        *,
        flow_order: str | None = None,
        key: str | None = None,
        background: BackgroundChoice = "iid",
        context_limit: float = CONTEXT_LIMIT,
        max_quality: int = MAX_QUALITY,
        threads: int | None = None,
    ) -> None:
        self.method = method
        self.flow_order = flow_order
        self.key = key
        self.background = background
        self.context_limit = context_limit
        self.max_quality = max_quality
        self.threads = threads

    def fit(self, X: Any, y: object = None) -> Self:
        """Fit to a run. ``y`` is ignored."""
        threads, background = thread_count(self.threads), resolve_background(self.background)
        options = FitOptions(self.method, background, self.context_limit, self.max_quality, threads)
        with RunInMemory(as_reads(X, self.flow_order, self.key)) as run:
            survey = survey_run(run)
            fit = fit_sample(survey.sample, options)
            if self.method == "auto":
                fit = settle_method(fit, prepare_caller(fit.calibration, run, survey, threads, fit)[0])
        for message in fit.summary.warnings:
            warnings.warn(message, CalibratorWarning, stacklevel=2)
        self._adopt(fit.calibration)
        if course := fit.summary.count_match:
            self.divergences_, self.converged_ = course.divergences, course.converged
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Reads × flows: the homopolymer length on each flow."""
        return _joined(X, [called.lengths().astype(np.int32) for called in self._call(X)])

    def predict_proba(self, X: Any) -> np.ndarray:
        """Reads × flows × lengths: the probability of each length from 0.

        The model stops at the end of each insert, and later flows have all their weight on the call.
        """
        batches = [
            (called.lengths().astype(np.int64), called.posterior.probabilities()) for called in self._call(X)
        ]
        lengths, shares = (_joined(X, list(parts)) for parts in zip(*batches, strict=True))
        # One spare place in front takes the impossible length -1.
        chances = np.zeros((*lengths.shape, lengths.max(initial=0) + 3), np.float32)
        np.put_along_axis(chances, lengths[..., None] + np.arange(3), shares, axis=-1)
        return chances[..., 1:]

    def transform(self, X: Any) -> np.ndarray:
        """Reads × flows: signals that round to our calls. None is n.50, and doubtful ones lie near it."""
        return _joined(X, [called.signals(called.lengths()) for called in self._call(X)])

    def fit_transform(self, X: Any, y: object = None) -> np.ndarray:
        """`fit`, then `transform`. ``X`` is read once, so it may be a stream."""
        reads = as_reads(X, self.flow_order, self.key)
        return self.fit(reads).transform(reads)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """A name for each column of `transform`: those given, or else the flow and its nucleotide."""
        check_is_fitted(self)
        names = [f"flow{flow}_{base}" for flow, base in enumerate(self.flow_order_, 1)]
        return np.array(names if input_features is None else input_features, object)

    def call(self, X: Any) -> Reads:
        """The reads called anew: bases, qualities, clips and signals that all agree."""
        return Reads.concatenate([called.as_reads(flowgrams=True) for called in self._call(X)])

    def predict_records(self, X: Any, *, trim: bool = True) -> list[SeqRecord]:
        """A Biopython record for each read: its insert, or without ``trim`` all that an SFF file holds."""
        from calibrator.io.records import records_from_reads

        return records_from_reads(self.call(X), trim)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a calibration.json, as the command does."""
        check_is_fitted(self)
        with io.Outputs() as outputs:
            outputs.add(path).write(self._calibration.to_json())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """A fitted model from a calibration.json."""
        saved = Calibration.load(path)
        context = saved.context
        was_auto = saved.method == "stored" or (context is not None and context.least_gain > 0)
        model = cls(
            "auto" if was_auto else saved.method,
            flow_order=saved.flow_order,
            key=saved.key,
            context_limit=context.limit if context else CONTEXT_LIMIT,
            max_quality=saved.max_quality,
        )
        model._adopt(saved)
        return model

    def _adopt(self, calibration: Calibration) -> None:
        self._calibration = calibration
        self.method_: str = calibration.method
        self.flow_order_: str = calibration.flow_order
        self.thresholds_: Thresholds = calibration.thresholds
        self.n_features_in_ = len(calibration.flow_order)
        self.divergences_ = []
        self.converged_ = None

    def _call(self, X: Any) -> Iterator[Called]:
        check_is_fitted(self)
        reads = as_reads(X, self.flow_order_, self._calibration.key)
        # Starting threads would cost a caller who passes one read at a time more than the read does.
        threads = thread_count(self.threads) if len(reads) > 100 else 1
        with RunInMemory(reads) as run:
            survey = survey_run(run)
            caller, corrected = prepare_caller(self._calibration, run, survey, threads)
            for message in unsuited_inputs(survey, caller.calibration, "the fitted run", _REFIT):
                warnings.warn(message, CalibratorWarning, stacklevel=4)
            yield from in_order(caller.call, corrected.batches("calling"), threads)

    def __getstate__(self) -> dict[str, Any]:
        # In its stored form, a pickled calibration keeps loading when the classes behind it change.
        state = dict(super().__getstate__())
        if "_calibration" in state:
            state["_calibration"], state["thresholds_"] = self._calibration.to_dict(), None
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_calibration" in state:
            calibration = Calibration.from_dict(state["_calibration"])
            state = state | {"_calibration": calibration, "thresholds_": calibration.thresholds}
        super().__setstate__(state)


def _joined(given: Any, parts: list[np.ndarray]) -> np.ndarray:
    whole = np.concatenate(parts)
    return whole[0] if is_one_read(given) else whole
