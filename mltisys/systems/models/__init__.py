"""Builders of models: grids, second-order plants, transfer functions and found structure."""
