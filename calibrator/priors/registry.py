"""The priors that there are."""

from calibrator.priors.context import learn_context
from calibrator.priors.interface import PriorLearner
from calibrator.priors.markov import learn_markov

# Register a new prior here, and name it in a `Method` of core/methods.py.
PRIORS: dict[str, PriorLearner] = {
    "markov": learn_markov,
    "context": learn_context,
}
