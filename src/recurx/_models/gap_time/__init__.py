from recurx._models.gap_time.fit import gap_time_aft

__all__ = ["gap_time_aft"]
