"""Compiling a first run's kernels on several cores.

numba compiles one function at a time, when it is first called. So other processes call the kernels of the
later steps on a few made-up reads, and the run then finds them on disk, or waits until they are there.
"""

from contextlib import ExitStack, suppress

import numpy as np
from numba.core import event

from calibrator.core import kernel_cache
from calibrator.core.evidence import Evidence
from calibrator.core.limits import CONTEXT_LIMIT, MAX_QUALITY
from calibrator.core.methods import Method
from calibrator.core.processes import calling
from calibrator.core.reads import Reads
from calibrator.decoding.decode import MarkovPrior
from calibrator.decoding.qualities import expected_errors, flow_qualities
from calibrator.places.collector import PlaceCollector
from calibrator.places.learning import SampleBatch
from calibrator.places.noise import Noise, measure_noise
from calibrator.places.prior import PlacePrior
from calibrator.qc import RunCounters, assess_independence
from calibrator.qc.counters import ComparedLengths
from calibrator.signals.student_t.maximisation import starting_model
from calibrator.thresholds.levels import Levels

_CHAIN = MarkovPrior(np.full((4, 4), 0.25))


def _made_up(copies: int) -> SampleBatch:
    """So many copies of each of a few random reads."""
    lengths = np.random.default_rng(0).integers(3, size=(200 // copies, 200), dtype=np.uint8)
    lengths = lengths.repeat(copies, axis=0)
    return SampleBatch("", Reads.from_signals(lengths, "TACG"), Evidence.certain(lengths))


def _noise_of(batch: SampleBatch) -> Noise:
    return measure_noise([(batch.flowgrams(), batch.informing())], _CHAIN.longest_charged, 0.0)


def _fit_places() -> None:
    batch = _made_up(copies=50)
    observations = batch.observations(is_padded=False)
    collector = PlaceCollector(len(observations.keys))
    collector.add(observations)
    collector.fit(_noise_of(batch))


def _call_with_places() -> None:
    batch = _made_up(copies=50)
    prior = PlacePrior(PlaceCollector(1).fit(_noise_of(batch)), _CHAIN, CONTEXT_LIMIT)
    prior.posterior(batch.evidence, batch.reads, alone=batch.evidence)


def _count() -> None:
    _, reads, evidence = _made_up(copies=1)
    lengths = evidence.lengths
    expected_errors(evidence, lengths, reads.inserts)
    odds = starting_model(Levels.nominal(reads.flows)).error_odds()
    qualities = flow_qualities(evidence, reads.inserts.end, odds, 0.0, MAX_QUALITY)
    called = reads.with_lengths(lengths, qualities)
    RunCounters.of(called, called).with_errors(evidence, ComparedLengths(lengths, lengths), called.inserts)


def _test_independence() -> None:
    _, reads, evidence = _made_up(copies=1)
    assess_independence(reads, evidence.lengths)


# In the order in which a run needs them.
STEPS = {
    "fitting": _fit_places,
    "informing": _call_with_places,
    "counting": _count,
    "testing": _test_independence,
}


def rehearse(*steps: str) -> None:
    for step in steps:
        STEPS[step]()


class Rehearsals(ExitStack, event.Listener):
    """Starts the other processes if a kernel is compiled within its context, and stops them at the end."""

    def __init__(self, method: Method, threads: int) -> None:
        super().__init__()
        steps = ["counting", "testing"] if method.calls_by_table else list(STEPS)
        # The run itself waits at times, so it takes as many others as there are threads to fill the cores.
        self._unstarted = [steps[first::threads] for first in range(min(threads, len(steps)))]
        if threads > 1:
            self.enter_context(event.install_listener("numba:compile", self))

    def on_start(self, started: event.Event) -> None:
        is_ours = started.data["dispatcher"].py_func.__module__.startswith("calibrator.")
        while is_ours and self._unstarted and kernel_cache.home():
            with suppress(OSError):  # The run then compiles those kernels itself.
                self.enter_context(calling(f"{__name__}:rehearse", *self._unstarted.pop(0)))

    def on_end(self, ended: event.Event) -> None:
        pass
