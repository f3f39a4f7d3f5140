"""Rates with an additive and a multiplicative part, over any way of finding the risk-set means."""
