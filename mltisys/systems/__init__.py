"""Labelled modes, `MLTISystem`, interconnection and sampling."""
