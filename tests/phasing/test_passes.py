"""The phasing stage is slow, so a job takes each read through it once."""

import pytest

from calibrator import Calibrator, simulate
from calibrator.phasing import Phasing


@pytest.mark.parametrize("method", ["auto", "context"])
def test_each_method_of_the_estimator_corrects_a_read_once(monkeypatch, method):
    reads = simulate(80, flows=200, flow_order="ion", phasing=(0.005, 0.005, 0), noise=0.5, seed=1).reads
    corrected = []
    correct = Phasing.correct

    def counted(self, batch):
        corrected.extend(batch.names)
        return correct(self, batch)

    monkeypatch.setattr(Phasing, "correct", counted)
    model = Calibrator(method, threads=1)
    for job in (model.fit, model.predict, model.predict_proba):
        corrected.clear()
        job(reads)
        assert corrected == reads.names
