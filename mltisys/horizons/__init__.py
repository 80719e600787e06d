"""Designs that look a finite time ahead: regulators, optimal inputs and predictive control."""
