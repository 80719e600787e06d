"""Regulators, estimators and model reduction."""
