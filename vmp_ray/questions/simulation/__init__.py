"""Simulation studies: error rates, recovery and calibration."""
