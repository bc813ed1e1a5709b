"""The policy function approximation (PFA): a causal, recurrent battery controller."""

from pfa_models.errors import ModelError
from pfa_models.model import Pfa, Trial, load_pfa
from pfa_models.reusing import reuse
from pfa_models.scores import Performance, Scores, evaluate
from pfa_models.training import TrainingSettings, train

__all__ = [
    "ModelError",
    "Performance",
    "Pfa",
    "Scores",
    "TrainingSettings",
    "Trial",
    "evaluate",
    "load_pfa",
    "reuse",
    "train",
]
