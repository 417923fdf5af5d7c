"""Checks that a kernel is right: that it follows the protocol, and that it keeps its target."""

from mcjax.core import boundary as _boundary
from mcjax.testing.distribution import check_invariance, check_joint_distribution, check_reversibility
from mcjax.testing.protocol import check_kernel
from mcjax.testing.report import Report

__all__ = ["Report", "check_invariance", "check_joint_distribution", "check_kernel", "check_reversibility"]

_boundary.guard(__name__)
