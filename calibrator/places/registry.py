"""The priors that there are."""

from calibrator.places.interface import PriorLearner
from calibrator.places.learning import learn_consensus, learn_places
from calibrator.places.markov import learn_markov

# Register a new prior here, and name it in a `Method` of core/methods.py.
PRIORS: dict[str, PriorLearner] = {
    "markov": learn_markov,
    "context": learn_places,
    "consensus": learn_consensus,
}
