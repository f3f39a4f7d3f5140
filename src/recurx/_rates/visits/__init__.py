"""Covariates seen only at visits: each module is one way to find the risk-set means."""
