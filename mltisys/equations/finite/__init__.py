"""The Riccati equation over a finite horizon."""
