"""What the results of both kinds of joint frailty share."""

from collections.abc import Sequence

from recurx._inference.result import Result

PARTS = ("recurrent", "terminal")


def joint_names(recurrent: Sequence[str], terminal: Sequence[str]) -> list[str]:
    """The names of both parts' coefficients in one vector."""
    parts = zip(PARTS, (recurrent, terminal), strict=True)
    return [f"{name}[{part}]" for part, names in parts for name in names]


class JointFrailtyResult(Result):
    """Events and death, fitted together.

    ``params`` holds the coefficients of both, as ``trt[recurrent]`` and ``trt[terminal]``.
    """

    @property
    def recurrent(self) -> Result:
        """The events' part: log rate ratios between subjects of the same frailty."""
        return self._model.details["recurrent"]

    @property
    def terminal(self) -> Result:
        """Death's part: log hazard ratios between subjects of the same frailty."""
        return self._model.details["terminal"]
