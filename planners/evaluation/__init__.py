"""Exact, risk-aware and Monte Carlo values of controllers."""
