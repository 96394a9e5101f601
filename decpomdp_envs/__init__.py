"""Dec-POMDP models, their controllers, and the environments that run them."""

from decpomdp_envs.controllers.controller import Controller
from decpomdp_envs.errors import InputError
from decpomdp_envs.loading import load
from decpomdp_envs.model.decpomdp import DecPOMDP
from decpomdp_envs.version import __version__

__all__ = ["Controller", "DecPOMDP", "InputError", "__version__", "load"]
