from recurx._derived.checks.check import check_constancy, check_form

__all__ = ["check_constancy", "check_form"]
