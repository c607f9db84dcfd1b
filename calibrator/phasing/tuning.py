"""The tuned values of the model of phasing, by the step that uses them."""

import numpy as np

# Reads on the scale of their key, and floors that all kernels share.

FLOWS_FOR_SCALE = 64  # These stand in for the key where there is none.
SCALE_TOLERANCE = 0.25  # A called read whose key signal is this close to 1 keeps its scale.
# So little is left of a nucleotide this many flows after its own that the kernels take it to be gone.
WASHED_OUT_AGE = 3
# The kernels stop following a smaller share of the strands than this.
NEGLIGIBLE_SHARE = np.float32(5e-5)
# These floors keep a hopelessly dephased or faded read from dividing by almost nothing.
LEAST_IN_PHASE = 0.02
LEAST_GAIN = 0.05
LANES = 8  # The numbers in one of the vectors of `lanes`.

# Recognising phasing.

READS_FOR_DETECTION = 300
ROUNDING_SLACK = 0.51  # It is a little over a half, because SFF keeps only hundredths.
LEAST_DISAGREEMENT = 2e-4  # This share of the flows must fail to round to their calls.
LEAST_CORRELATION = 0.25
TRIAL_RATE = 0.005

# The run's levels.

# Lengths from 0 to this have levels of their own, and longer homopolymers share the last. They come from few
# places, so levels of their own would only learn to repeat the miscalls there.
LONGEST_LEVEL = 5
KNOT_SPACING = 50  # Levels are kept at knots this many flows apart, and interpolated between them.
INITIAL_VARIANCE = 0.01
LEVEL_GAINS = (0.5, 2)
# Residuals from a read's own calls look smaller than the noise is, and real noise has heavy tails.
VARIANCE_INFLATION = 2.0
# Each estimate gets this many pseudo-observations.
OFFSET_SHRINKAGE = 20
GAIN_SHRINKAGE = 20
FLOW_GAIN_SHRINKAGE = 5
VARIANCE_SHRINKAGE = 30
# Residuals are clipped, so that miscalls cannot drag an estimate far.
OFFSET_CLIP = 0.3
GAIN_CLIP = 0.6
SQUARE_CLIP = 0.4
LEAST_LEVEL_VARIANCE = 1e-4

# Each read's own gain, offset, rates and noise.

READ_KNOT_SPACING = 32
# A longer homopolymer would outweigh the flows around it, and bend the gain until its own call looked right.
LONGEST_IN_READ_FIT = 4
HIGHEST_READ_RATE = 0.06
# The ridge penalties follow from how far reads differ, as standard deviations.
GAIN_STEP_PENALTY = VARIANCE_INFLATION / 0.05**2
OFFSET_STEP_PENALTY = VARIANCE_INFLATION / 0.03**2
NUCLEOTIDE_PENALTY = VARIANCE_INFLATION / 0.005**2
READ_RATE_SD = 0.0015
RATE_PENALTY = VARIANCE_INFLATION / READ_RATE_SD**2
READ_FIT_FREEDOM = 5  # Flows are weighted as under Student's t, so that miscalls count for little.
NOISE_SHRINKAGE = 20  # A read's noise is shrunk towards the run's by this many pseudo-observations.
LARGEST_NOISE_SQUARE = 9.0  # One flow adds at most three standard deviations to that noise.

# The search.

BEAM_WIDTH = 8
PRUNING_MARGIN = 7.0  # A hypothesis that costs this much more than the best is given up.
END_COST = 6.0  # This is the cost of a template that ends before the run does.
# The probability that a homopolymer goes on by one more base is above a quarter, as in genomes.
CONTINUATION = 0.4
LONGEST_SEARCHED = 40
LARGEST_TRACKED_RESIDUAL = 0.3

# The rounds of the base caller, and its qualities.

MOST_DIFFERENCES = 0.04  # A read is also called afresh if more than this share of its calls change.
SEARCH_ROUNDS = 3
# The search finds nothing better for a read whose corrected signals all lie this close to their calls.
SURE_RESIDUAL = 0.35
# Nor does it further than this from a doubtful signal. Strands that lag carry a base's trace onwards.
FLOWS_BEFORE_DOUBT = 8
FLOWS_AFTER_DOUBT = 24
CLIPPED_SIGNALS = (-5, 100)
# A read's last flows are not learned from, as they hold the leak of homopolymers that were never measured.
UNTRUSTED_FLOWS = 6
# A first search has no normalisation to go by, so it moves gain and offset by this share of each residual.
FIRST_TRACKING = 0.1
# It also knows nothing yet of the strands that run ahead, so it takes the reads to be noisier.
FIRST_NOISE = 2.0
# A margin is the log-likelihood ratio of a call over a neighbouring length, in nats.
TAIL_MARGIN = 5.0  # Beyond this a margin grows ever more slowly, because real noise has outliers.
SURE_MARGIN = 10.0  # This gives the best quality.
BEST_QUALITY = 41
# Long homopolymers often give too little signal, so each base past the second adds this share of variance.
VARIANCE_PER_BASE = 0.4

# Fitting a run.

USUAL_RATES = (0.005, 0.005)
HIGHEST_RATE = 0.05
# This standard deviation of a prior keeps the rates near the usual ones where the reads say almost nothing.
RATE_PRIOR_SD = 0.01
MOST_RATE_READS = 300
# Calls made with wrong rates hold only in the early flows, so the rates are learned on ever more of them.
EARLY_HORIZONS = (48, 48, 96, 192)
MOST_LEVEL_SIGNALS = 600_000  # Learning from more gains nothing.
FEWEST_LEVEL_READS = 500
LEVEL_ROUNDS = 2  # More would start to confirm the miscalls.

# How many reads are fitted, and how far the result is trusted.

MOST_FITTED_READS = 6_000
# With less than this, too little can be learned to overrule the instrument.
READS_TO_RECALL = 50
FLOWS_TO_RECALL = 5_000
# Each read is fitted to its own calls, so its corrected signals look surer than they are.
ODDS_POWER = 0.75

# Raw wells, and their adapters.

FAINTEST_KEY = 0.25  # A well with at most this share of the usual key signal is empty.
# A well is found mixed by this many flows after the key, which is early enough for any real read to be clean.
JUDGED_FLOWS = 88
LONGEST_JUDGED_LENGTH = 2
LARGEST_SQUARE = 0.25
# Signals from no one template leave a mean squared residual of 0.04 to 0.08, and a real read under 0.01.
MIXED_LIMIT_RANGE = (0.037, 0.06)
MIXED_OVER_CLEAN = 3.5
SHORTEST_INSERT = 20
WORST_ERROR_RATE = np.float32(0.1)  # This many errors are allowed for each base.
FORGIVEN_ERRORS = 1  # A single uncertain flow is no reason to cut a read short.
# These are set to end inserts where Torrent Suite does, which is lenient. Where the run ends within the
# adapter, a chance match costs a few real bases, but a missed one leaves foreign bases in the read.
FEWEST_ADAPTER_BASES = 6
WORST_DISTANCE = 0.24  # A distance is a mean squared residual. Unrelated sequence has about 1.
FORGIVEN_SQUARES = 0.3
MOST_FLOWS_PER_BASE = 3
