"""Calling Ion Torrent signals that still hold phasing, which is also called CAFIE.

Start with `model`, which explains and recognises phasing, and `correction`, which the engine sees. The rest:

- `traces`: reads and raw wells in the form that the base caller takes;
- `base_caller`: calls a batch by `normalisation` and `search` in turn, with vector instructions from `lanes`;
- `levels`: the signal that the search expects of each length;
- `fitting`: learns the run's rates and levels;
- `wells`: which raw wells give a read, and where it ends;
- `tuning`: the tuned values of all these.
"""

from calibrator.phasing.correction import Phasing
from calibrator.phasing.model import holds_phasing

__all__ = ["Phasing", "holds_phasing"]
