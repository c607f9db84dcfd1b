"""The priors that there are."""

from calibrator.priors.interface import PriorLearner
from calibrator.priors.markov import learn_markov
from calibrator.priors.places.learning import learn_consensus, learn_places

# Register a new prior here, and name it in a `Method` of core/methods.py.
PRIORS: dict[str, PriorLearner] = {
    "markov": learn_markov,
    "context": learn_places,
    "consensus": learn_consensus,
}
