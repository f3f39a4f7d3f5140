from recurx._models.joint.ages import EffectiveAge
from recurx._models.joint.fit import joint_dynamic

__all__ = ["EffectiveAge", "joint_dynamic"]
