"""The `batch` engine: a reduced network, factored once, with time along the vector lanes."""

from networks.batch.engine import BatchEngine

__all__ = ["BatchEngine"]
