from recurx._models.joint_frailty.fit import joint_frailty

__all__ = ["joint_frailty"]
