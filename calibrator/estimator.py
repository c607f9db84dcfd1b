"""The scikit-learn estimator."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from calibrator import io
from calibrator.calibration import Calibration
from calibrator.core.columns import RUN_PREFIX
from calibrator.core.evidence import probabilities_by_length
from calibrator.core.headers import COMMAND, as_options
from calibrator.core.limits import CONTEXT_LIMIT, MAX_QUALITY
from calibrator.core.methods import STORED, method_named
from calibrator.core.reads import Reads
from calibrator.core.threads import thread_count
from calibrator.engine.call import (
    Called,
    Depth,
    call_run,
    estimate_depth,
)
from calibrator.engine.demultiplexing import Demultiplexing
from calibrator.engine.fit import (
    BackgroundChoice,
    Fit,
    fit_run,
    resolve_background,
    use_calibration,
)
from calibrator.engine.inputs import ReaderOptions, is_one_read, list_inputs
from calibrator.engine.run import Run, open_run
from calibrator.errors import InputError, UsageError
from calibrator.notices import EMPTY_CALIBRATION, Notices, issue
from calibrator.samples.trimming import Trimming
from calibrator.signals.model import FitOptions
from calibrator.sinks.changes import ChangesInMemory
from calibrator.sinks.memory import Collector
from calibrator.sinks.sites import Sites
from calibrator.thresholds.table import Thresholds

if TYPE_CHECKING:
    from Bio.SeqRecord import SeqRecord

Result = TypeVar("Result")

_FEW_READS = 100  # For so few reads, starting threads would take longer than calling them.


class Calibrator(TransformerMixin, BaseEstimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """Fits base-calling thresholds and a signal model to a run, with no reference, and calls reads with them.

    Wherever a method takes ``X``, that is `Reads` or a path, or several of these, or Biopython records parsed
    as ``"sff"``, or bare signals as reads × flows. For a single record or a single row of signals, arrays
    come back without the axis of reads. Whatever the commands would warn of is a `CalibratorWarning`.

    Parameters
    ----------
    method : {"auto", "fixed", "ffcm", "chain", "context", "consensus"}
        How to call the reads. "fixed" rounds at n + 0.5. "ffcm" moves the thresholds until the counts of
        positive signals fit their exact distribution. "chain" decodes each read with a fitted signal model.
        "context" lets overlapping reads inform each other. "auto" takes the deepest that the run supports.
        "consensus" gives each read the lengths that the others support, and erases private variants.
    flow_order : str, optional
        For bare signals and files: a cycle such as "TACG", or a letter for each flow. It overrules a file's.
    key : str, optional
        Likewise. By default it is the file's, or else TCAG or GACT if the first flows spell it.
    background : "iid", "markov", the path of a FASTA file, or theory.Background
        The bases whose counts the optimiser matches.
    context_limit : float
        The highest odds in favour of a signal that other reads may overrule.
    max_quality : int
        The highest Phred quality.
    samples : path, optional
        A sheet of barcodes and primers: a QIIME mapping file, mothur oligos, FASTA, CSV or TSV.
        Reads are then cut, and inform only those of their own sample. Results keep the order of ``X``.
    pool : bool
        Whether all files, read groups and discovered barcodes are one sample, whose reads inform each other.
    keep_primers : bool
        Whether the sheet's primers stay in the reads.
    trim_quality : int
        Cut each 3′ end where the qualities fall below this, as ``cutadapt -q`` does.
    min_length : int
        Empty the reads that end up with fewer bases, and mark them in the column ``left_out``.
    force : bool
        Whether to call other reads even if the fit would make them worse. Otherwise that raises an error.
    threads : int, optional
        By default there is one for each core. The results do not depend on it.

    Attributes
    ----------
    method_ : str
        The method used. It is "stored" if the run was too small, and the stored calls are then kept.
    flow_order_ : str
        A letter for each flow.
    thresholds_ : Thresholds or None
        The plain table: the calls of "fixed" and "ffcm", and the closest to those of the others.
        Reads from Ultima Genomics have no signals, and so no table.
    divergences_ : list of float
        From the FFCM distribution: of the stored calls, then after each round. Empty for a loaded model.
    converged_ : bool or None
        Whether the count optimiser converged.
    n_features_in_ : int
        The number of flows.
    feature_names_in_ : ndarray of str
        The column names of a data frame that was fitted. Later frames must start with the same ones.

    Examples
    --------
    >>> import calibrator
    >>> made = calibrator.simulate(200, flows=200, gain=0.8, seed=1)
    >>> model = calibrator.Calibrator().fit(made.reads)
    >>> bool((model.predict(made.reads) == made.lengths).mean() > 0.99)
    True
    """

    divergences_: list[float]
    converged_: bool | None
    feature_names_in_: np.ndarray
    _container: str | None = None  # What `set_output` has chosen.
    # Later files are read as the fitted ones were. After any other fit, their own headers count.
    _overruling: dict[str, str | None] | None = None

    def __init__(
        self,
        method: str = "auto",
        *,
        flow_order: str | None = None,
        key: str | None = None,
        background: BackgroundChoice = "iid",
        context_limit: float = CONTEXT_LIMIT,
        max_quality: int = MAX_QUALITY,
        samples: str | os.PathLike[str] | None = None,
        pool: bool = False,
        keep_primers: bool = False,
        trim_quality: int = 0,
        min_length: int = 0,
        force: bool = False,
        threads: int | None = None,
    ) -> None:
        self.method = method
        self.flow_order = flow_order
        self.key = key
        self.background = background
        self.context_limit = context_limit
        self.max_quality = max_quality
        self.samples = samples
        self.pool = pool
        self.keep_primers = keep_primers
        self.trim_quality = trim_quality
        self.min_length = min_length
        self.force = force
        self.threads = threads

    def fit(self, X: Any, y: object = None) -> Self:
        """Fit to a run.

        Parameters
        ----------
        X : reads, paths, records or signals
            The run. Signals may have any scale.
        y : None
            It is ignored.

        Returns
        -------
        Calibrator
            This estimator.

        Examples
        --------
        >>> run = calibrator.simulate(200, flows=200, seed=1).reads
        >>> calibrator.Calibrator(flow_order="TACG").fit(100 * run.signals).method_
        'chain'
        """
        options = self._options()
        with self._open(X, options) as run:
            fit = self._fit_run(run, options)
            depth = estimate_depth(run, fit.calibration) if options.method.cautious else Depth()
        self._adopt_fit(fit, depth, X, run)
        _issue_all(run.notices)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Call the homopolymer length on each flow.

        Parameters
        ----------
        X : reads, paths, records or signals
            Reads on the scale that was fitted. They may have fewer flows.

        Returns
        -------
        ndarray of int32, reads × flows

        Examples
        --------
        >>> run = calibrator.simulate(200, flows=200, seed=1).reads
        >>> calibrator.Calibrator().fit(run).predict(run)[0, :4].tolist()
        [1, 0, 1, 0]
        """
        return _joined(X, self._call(X, lambda called: called.lengths().astype(np.int32)))

    def predict_proba(self, X: Any) -> np.ndarray:
        """Give the probability of each length on each flow.

        The model stops at the end of each insert, and later flows have all their weight on the call.

        Parameters
        ----------
        X : reads, paths, records or signals
            As for `predict`.

        Returns
        -------
        ndarray of float32, reads × flows × lengths
            The lengths run from 0 to one more than the longest call.

        Examples
        --------
        >>> run = calibrator.simulate(200, flows=200, seed=1).reads
        >>> probabilities = calibrator.Calibrator().fit(run).predict_proba(run)
        >>> probabilities[0, :4].argmax(axis=-1).tolist()
        [1, 0, 1, 0]
        """
        batches = self._call(X, lambda called: called.posterior._replace(lengths=called.lengths()))
        result = probabilities_by_length(batches)
        return result[0] if is_one_read(X) else result

    def predict_samples(self, X: Any) -> np.ndarray:
        """Name each read's sample, by the sheet that ``samples`` gives.

        Parameters
        ----------
        X : reads, paths, records or signals
            As for `predict`.

        Returns
        -------
        ndarray of str
            A name for each read, or "" for one that is unassigned.

        Examples
        --------
        >>> import pathlib
        >>> made = calibrator.simulate(200, flows=200, barcodes=2, seed=1)
        >>> size = pathlib.Path("sheet.tsv").write_text(made.sheet())
        >>> model = calibrator.Calibrator(samples="sheet.tsv").fit(made.reads)
        >>> sorted(set(model.predict_samples(made.reads)) - {""})
        ['sample1', 'sample2']
        """
        if self.samples is None:
            raise UsageError("predict_samples needs a sheet: give it as Calibrator(samples=...)")
        return _joined(X, self._call(X, lambda called: called.batch.columns.destination))

    def transform(self, X: Any) -> np.ndarray:
        """Give signals that round to our calls. None is n.50, and doubtful ones lie near it.

        Parameters
        ----------
        X : reads, paths, records or signals
            As for `predict`.

        Returns
        -------
        ndarray of float32, reads × flows
            After `set_output` it is a data frame, which has a row even for a single read.

        Examples
        --------
        >>> run = calibrator.simulate(200, flows=200, gain=0.5, seed=1).reads
        >>> calibrator.Calibrator().fit(run).transform(run)[0, :4].round().tolist()
        [1.0, 0.0, 1.0, 0.0]
        """
        return self._as_output(X, self._call(X, _rewritten_signals))

    def fit_transform(self, X: Any, y: object = None) -> np.ndarray:
        """Do `fit` and `transform` in one.

        Parameters
        ----------
        X : reads, paths, records or signals
            The run. It may be a stream.
        y : None
            It is ignored.

        Returns
        -------
        ndarray of float32, reads × flows

        Examples
        --------
        >>> run = calibrator.simulate(200, flows=200, seed=1).reads
        >>> calibrator.Calibrator().fit_transform(run).shape
        (200, 200)
        """
        options = self._options()
        signals = Collector(_rewritten_signals)
        with self._open(X, options) as run:
            fit = self._fit_run(run, options)
            depth = call_run(run, fit.calibration, [signals])
        self._adopt_fit(fit, depth, X, run)
        _issue_all(run.notices)
        return self._as_output(X, signals.results())

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Name the columns of `transform`.

        Parameters
        ----------
        input_features : list of str, optional
            The names of the input's columns, which are then kept.

        Returns
        -------
        ndarray of str
            By default each name is the flow and its nucleotide.

        Examples
        --------
        >>> model = calibrator.Calibrator().fit(calibrator.simulate(200, flows=200, seed=1).reads)
        >>> model.get_feature_names_out()[:2].tolist()
        ['flow1_T', 'flow2_A']
        """
        check_is_fitted(self)
        if input_features is not None:
            return np.array(input_features, object)
        names = [f"flow{flow}_{base}" for flow, base in enumerate(self.flow_order_, 1)]
        return np.array(names, object)

    def set_output(self, *, transform: str | None = None) -> Self:
        """Choose what `transform` and `fit_transform` return.

        Parameters
        ----------
        transform : {"default", "pandas", "polars"}, optional
            An array, or a data frame of that library. None leaves the choice as it is.

        Returns
        -------
        Calibrator
            This estimator.

        Examples
        --------
        >>> run = calibrator.simulate(200, flows=200, seed=1).reads
        >>> model = calibrator.Calibrator().set_output(transform="pandas").fit(run)
        >>> model.transform(run.signals[0, :80]).shape
        (1, 80)
        """
        if transform not in (None, "default", "pandas", "polars"):
            raise UsageError(f"the output must be default, pandas or polars, not {transform!r}")
        if transform is not None:
            self._container = transform
        return self

    def call(self, X: Any) -> Reads:
        """Call reads anew, with bases, qualities, clips and signals that all agree.

        Parameters
        ----------
        X : reads, paths, records or signals
            As for `predict`.

        Returns
        -------
        Reads
            With ``samples``, the column ``sample`` has each read's, or "" for one that is unassigned.

        Examples
        --------
        >>> run = calibrator.simulate(200, flows=200, seed=1).reads
        >>> called = calibrator.Calibrator().fit(run).call(run)
        >>> calibrator.write(called, "reads.fastq").written
        200
        """
        reads = Reads.concatenate(
            self._call(X, _called_reads if self.samples is None else _reads_with_samples)
        )
        stated = as_options(**self.get_params() | {"threads": None})
        return replace(reads, header=reads.header | {COMMAND: f"calibrator.Calibrator {stated}"})

    def predict_records(self, X: Any, *, trim: bool = True) -> list[SeqRecord]:
        """Call reads anew, as Biopython records.

        Parameters
        ----------
        X : reads, paths, records or signals
            As for `predict`.
        trim : bool
            Whether a record is just the insert, or else all that an SFF file holds.

        Returns
        -------
        list of SeqRecord

        Examples
        --------
        >>> run = calibrator.simulate(200, flows=200, seed=1).reads
        >>> model = calibrator.Calibrator().fit(run)
        >>> str(model.predict_records(run, trim=False)[0].seq[:4])
        'tcag'
        """
        reads = self.call(X)
        records = io.records_from_reads(reads, trim)
        if self.samples is not None:
            for record, sample in zip(records, reads.columns.sample, strict=True):
                record.annotations["sample"] = sample
        return records

    def changes(self, X: Any) -> np.ndarray:
        """List every homopolymer length that calling changes, with its reason.

        Parameters
        ----------
        X : reads, paths, records or signals
            As for `predict`.

        Returns
        -------
        structured ndarray
            It has the columns of changes.tsv.gz, and ``pandas.DataFrame`` takes it as it is.

        Examples
        --------
        >>> run = calibrator.simulate(200, flows=200, gain=0.8, seed=1).reads
        >>> changes = calibrator.Calibrator().fit(run).changes(run)
        >>> "threshold" in changes["reason"]
        True
        """
        with self._calibrated(X) as (run, calibration):
            changes = ChangesInMemory(run.is_aligned)
            call_run(run, calibration, [changes], Trimming(self.trim_quality, self.min_length))
        return changes.table()

    def sites(self, X: Any) -> list[dict[str, Any]]:
        """List the homopolymers whose length the strands dispute, or that have two lengths.

        Parameters
        ----------
        X : reads, paths, records or signals
            As for `predict`.

        Returns
        -------
        list of dict
            The rows of sites.tsv. There are none unless the method uses other reads, and those overlap.

        Examples
        --------
        >>> left, right = "ACGTCAGTCGATGCATGCAGTACG", "GCTAGCATCGACTGATCGTAGCTA"
        >>> strains = [left + "TT" + right, left + "TTT" + right]
        >>> run = calibrator.simulate(200, flows=140, templates=strains, amplicon=True, seed=1).reads
        >>> site = calibrator.Calibrator().fit(run).sites(run)[0]
        >>> site["kind"], sorted([site["length"], site["second_length"]])
        ('two lengths', [2, 3])
        """
        with self._calibrated(X) as (run, calibration):
            sites = Sites(run)
            call_run(run, calibration, [sites])
            return sites.rows()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a calibration.json, as the command does.

        Parameters
        ----------
        path : path
            The file to write.

        Examples
        --------
        >>> run = calibrator.simulate(200, flows=200, seed=1).reads
        >>> calibrator.Calibrator().fit(run).save("calibration.json")
        """
        check_is_fitted(self)
        with io.Outputs() as outputs:
            outputs.add(path).write(self._calibration.to_json())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a calibration.json.

        Parameters
        ----------
        path : path
            A file from `save` or from `calibrate`, of this version or an earlier one.

        Returns
        -------
        Calibrator
            A fitted estimator.

        Examples
        --------
        >>> report = calibrator.calibrate(calibrator.simulate(200, flows=200, seed=1).reads, "out")
        >>> calibrator.Calibrator.load("out/calibration.json").n_features_in_
        200
        """
        saved = Calibration.load(path)
        model = cls(
            saved.requested_method.name,
            flow_order=saved.flow_order,
            key=saved.key,
            context_limit=saved.context.limit if saved.context else CONTEXT_LIMIT,
            max_quality=saved.max_quality,
        )
        model._adopt(saved)
        if saved.method is STORED:
            issue(EMPTY_CALIBRATION(path))
        return model

    def _options(self) -> FitOptions:
        return FitOptions(
            method=method_named(self.method),
            background=resolve_background(self.background),
            context_limit=self.context_limit,
            max_quality=self.max_quality,
            threads=thread_count(self.threads),
        )

    def _open(self, X: Any, options: FitOptions) -> Run:
        reader = ReaderOptions(flow_order=self.flow_order, key=self.key)
        return open_run(list_inputs(X, self.flow_order, self.key), reader, threads=options.threads)

    def _fit_run(self, run: Run, options: FitOptions) -> Fit:
        Trimming(self.trim_quality, self.min_length)  # This checks both.
        demultiplexing = Demultiplexing(self.samples, self.keep_primers, pool=self.pool)
        fit = fit_run(run, options)
        demultiplexing.add_to(run, fit.calibration)
        return fit

    def _adopt(self, calibration: Calibration) -> None:
        self._calibration = calibration
        self.method_: str = calibration.method.name
        self.flow_order_: str = calibration.flow_order
        self.thresholds_: Thresholds | None = calibration.thresholds
        self.n_features_in_ = len(calibration.flow_order)
        self.divergences_ = []
        self.converged_ = None

    def _adopt_fit(self, fit: Fit, depth: Depth, X: Any, run: Run) -> None:
        method, _ = fit.method_used(depth)
        self._overruling = {"flow_order": self.flow_order, "key": self.key} if run.inputs.files else None
        self._adopt(replace(fit.calibration, method=method))
        if course := fit.summary.count_match:
            self.divergences_ = course.divergences
            self.converged_ = course.converged
        if hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        if names := _column_names(X):
            self.feature_names_in_ = np.array(names, object)

    def _check_columns(self, X: Any) -> None:
        """Columns are flows, so a frame may lack the last ones, but may not hold them in another order."""
        fitted = getattr(self, "feature_names_in_", [])
        for flow, (name, expected) in enumerate(zip(_column_names(X), fitted, strict=False), 1):
            if name != expected:
                cause = f"its columns are not those that were fitted: flow {flow} is {name!r}"
                raise InputError("signals", cause)

    def _call(self, X: Any, form: Callable[[Called], Result]) -> list[Result]:
        """Each batch of ``X``, called and put into some ``form``."""
        collector = Collector(form)
        with self._calibrated(X, stacklevel=6) as (run, calibration):
            call_run(run, calibration, [collector], Trimming(self.trim_quality, self.min_length))
        return collector.results()

    @contextmanager
    def _calibrated(self, X: Any, stacklevel: int = 5) -> Iterator[tuple[Run, Calibration]]:
        """``X`` as a run under the fitted calibration. Its warnings are issued when the block ends."""
        check_is_fitted(self)
        self._check_columns(X)
        inputs = list_inputs(X, self.flow_order_, self._calibration.key)
        are_few = all(isinstance(each, Reads) and len(each) <= _FEW_READS for each in inputs)
        threads = 1 if are_few else thread_count(self.threads)
        demultiplexing = Demultiplexing(self.samples, self.keep_primers, pool=self.pool)
        with open_run(inputs, ReaderOptions(**self._overruling or {}), threads=threads) as run:
            calibration = use_calibration(run, self._calibration, "the fitted model", force=self.force)
            demultiplexing.add_to(run, calibration)
            yield run, calibration
        _issue_all(run.notices, stacklevel=stacklevel)

    def _as_output(self, X: Any, parts: list[np.ndarray]) -> Any:
        """Signals as `set_output` asks. scikit-learn's own wrapping needs a row axis, and every flow."""
        container = self._container or get_config()["transform_output"]
        if container == "default":
            return _joined(X, parts)
        signals = np.concatenate(parts)
        names = self.get_feature_names_out()[: signals.shape[1]].tolist()
        return _as_frame(container, signals, names, X)

    def __sklearn_clone__(self) -> Self:
        return super().__sklearn_clone__().set_output(transform=self._container)

    def __getstate__(self) -> dict[str, Any]:
        # In its stored form, a pickled calibration keeps loading when the classes behind it change.
        state = dict(super().__getstate__())
        if "_calibration" in state:
            state["_calibration"] = self._calibration.to_dict()
            state["thresholds_"] = None
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_calibration" in state:
            calibration = Calibration.from_dict(state["_calibration"])
            state = state | {"_calibration": calibration, "thresholds_": calibration.thresholds}
        # Version 0.2 kept the choice of `set_output` under this name.
        if "_sklearn_output_config" in state:
            state = dict(state)
            state["_container"] = state.pop("_sklearn_output_config").get("transform")
        # A pickle from before a parameter existed gets its default.
        super().__setstate__(Calibrator().get_params() | state)


def _called_reads(called: Called) -> Reads:
    reads = called.as_reads(flowgrams=True)
    return reads.without_columns(*(key for key in reads.columns if key.startswith(RUN_PREFIX)))


def _reads_with_samples(called: Called) -> Reads:
    reads = _called_reads(called)
    return reads.with_columns(sample=called.batch.columns.destination)


def _rewritten_signals(called: Called) -> np.ndarray:
    return called.signals(called.lengths())


def _joined(given: Any, parts: list[np.ndarray]) -> np.ndarray:
    whole = np.concatenate(parts)
    return whole[0] if is_one_read(given) else whole


def _column_names(given: Any) -> list[str]:
    """The names in a data frame. As in scikit-learn, they count only if all are strings."""
    names = [] if isinstance(given, Reads) else list(getattr(given, "columns", []))
    return names if all(isinstance(name, str) for name in names) else []


def _as_frame(container: str, signals: np.ndarray, names: list[str], given: Any) -> Any:
    library = import_module(container)
    if container == "polars":
        return library.DataFrame(signals, schema=names, orient="row")
    index = given.index if isinstance(given, library.DataFrame) else None
    return library.DataFrame(signals, columns=names, index=index)


def _issue_all(notices: Notices, stacklevel: int = 3) -> None:
    for notice in notices:
        issue(notice, stacklevel)
