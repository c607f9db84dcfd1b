"""Calling Ion Torrent signals that still hold phasing, which is also called CAFIE.

Start with `model`, which explains phasing, and `front_end`, which the engine sees. The other modules are:

- `detection`: whether a run holds phasing;
- `traces`: reads and raw wells in the form that the base caller takes;
- `base_caller`: calls a batch, by the kernels for prediction, normalisation, search and qualities;
- `sequence_prior` and `levels`: what the search expects of the template and of the signals;
- `fitting` and `level_fit`: learn the run's rates and levels;
- `well_filters` and `trimming`: which raw wells give a read, and where it ends;
- `correction`: puts these together for a batch of `Reads`.
"""

from calibrator.phasing.detection import holds_phasing
from calibrator.phasing.front_end import Phasing

__all__ = ["Phasing", "holds_phasing"]
