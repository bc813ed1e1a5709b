"""The policy function approximation (PFA): a causal, recurrent battery controller."""

from pfa_models.settings import TrainingSettings

__all__ = ["TrainingSettings"]
