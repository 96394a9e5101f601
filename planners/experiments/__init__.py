"""Sweeps, speed measurements and plots."""
