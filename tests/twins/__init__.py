"""Slow, dense versions of the estimators, written from the papers."""
