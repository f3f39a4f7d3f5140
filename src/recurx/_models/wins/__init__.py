"""The win ratio (Mao, Kim and Li 2022)."""

from recurx._models.wins.fit import win_ratio

__all__ = ["win_ratio"]
