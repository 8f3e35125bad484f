"""Noticing that a model has changed under the rows written for it."""
