"""Sylvester, Lyapunov and Riccati tensor equations, and their sensitivity."""
