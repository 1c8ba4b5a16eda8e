"""Estimators of the Hurst parameter. Arrays only."""
