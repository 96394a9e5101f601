"""Dec-POMDP models, their controllers, and the environments that run them."""

from decpomdp_envs.controllers.controller import Controller
from decpomdp_envs.controllers.policy import ControllerPolicy
from decpomdp_envs.envs import registration as _registration
from decpomdp_envs.envs.aec import aec_env
from decpomdp_envs.envs.batch import batch_env
from decpomdp_envs.envs.gym import agent_env, gym_env
from decpomdp_envs.envs.jax import jax_env
from decpomdp_envs.envs.parallel import parallel_env
from decpomdp_envs.errors import InputError, TooLargeError
from decpomdp_envs.loading import load, save
from decpomdp_envs.model.communication.transforms import centralised, communicating
from decpomdp_envs.model.factored.builder import FactoredBuilder
from decpomdp_envs.model.factored.model import FactoredDecPOMDP
from decpomdp_envs.model.tabular.decpomdp import DecPOMDP
from decpomdp_envs.version import __version__

__all__ = [
    "Controller",
    "ControllerPolicy",
    "DecPOMDP",
    "FactoredBuilder",
    "FactoredDecPOMDP",
    "InputError",
    "TooLargeError",
    "__version__",
    "aec_env",
    "agent_env",
    "batch_env",
    "centralised",
    "communicating",
    "gym_env",
    "jax_env",
    "load",
    "parallel_env",
    "save",
]

_registration.register_builtins()
