"""A learner of Stable-Baselines3 as a function from raw observations to its actions' scores."""

import functools
from collections.abc import Iterator
from inspect import signature
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common import vec_env
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm

from decpomdp_envs import InputError
from decpomdp_envs.foreign.actions import Actions
from decpomdp_envs.sparse import Bools, Floats

Hidden = dict[Any, Any]  # arrays with a row for each observation; all are zeros at first

_WATCHING = (vec_env.VecMonitor, vec_env.VecCheckNan, vec_env.VecVideoRecorder)
_FOLLOWED = (
    vec_env.VecNormalize,
    vec_env.VecFrameStack,
    vec_env.VecTransposeImage,
    vec_env.VecExtractDictObs,
)
_LSTM = ("lstm output", "lstm cell")


class LearnerNetwork:
    """The learner's policy, behind the wrappers of the `VecEnv` that it was trained in.

    Attributes:
        env: The `VecEnv` beneath those wrappers, or None if the learner was loaded without one.
        observation_space: The space of one observation, before the wrappers.
        actions: The learner's actions, in the order of its scores.
        takes_masks: Whether the learner chooses within action masks.
        is_stochastic: Whether its scores are log-probabilities to draw from.
    """

    def __init__(self, learner: BaseAlgorithm) -> None:
        self._policy: Any = learner.policy
        self.env, self._wrappers = _unwrapped(learner.get_env())
        self.observation_space = (self.env or learner).observation_space
        self.actions = Actions(learner.action_space, type(learner).__name__)
        self.takes_masks = "action_masks" in signature(self._policy.predict).parameters
        self.is_stochastic = hasattr(self._policy, "get_distribution")
        _require_statistics(learner)

    def first_hidden(self, rows: int) -> Hidden:
        """Return the earlier frames and the LSTM's state at the start of an episode."""
        hidden: Hidden = {}
        for depth, wrapper in enumerate(self._wrappers):
            for key, stack in _frame_stacks(wrapper):
                shape = [rows, *stack.stacked_shape]
                shape[stack.stack_dimension] -= shape[stack.stack_dimension] // stack.n_stack
                hidden[depth, key] = np.zeros(shape, stack.stacked_obs.dtype)
        if hasattr(self._policy, "lstm_actor"):
            layers, _, units = self._policy.lstm_hidden_state_shape
            hidden |= {name: np.zeros((rows, layers, units), np.float32) for name in _LSTM}
        return hidden

    def scores(self, observations: Any, masks: Bools, hidden: Hidden) -> tuple[Floats, Hidden]:
        """Return log-probabilities or Q-values, `[row, action]`, and the next hidden state.

        `observations` is an array with a row for each, or a dict of such arrays.
        """
        hidden = dict(hidden)
        for depth, wrapper in enumerate(self._wrappers):
            observations = _through(wrapper, depth, observations, hidden)
        if self._policy.training:
            self._policy.set_training_mode(False)
        with torch.no_grad():
            scores = self._forward(observations, hidden)
        if self.takes_masks:
            scores = np.where(masks, scores, -np.inf)
        if self.is_stochastic:
            scores = torch.from_numpy(scores).log_softmax(dim=1).numpy()
        return scores, hidden

    def _forward(self, observations: Any, hidden: Hidden) -> Floats:
        """Run the policy, and write its next state to `hidden`."""
        policy = self._policy
        inputs, _ = policy.obs_to_tensor(observations)
        if hasattr(policy, "lstm_actor"):
            state = [_by_layer(hidden[name], policy.device) for name in _LSTM]
            no_restart = torch.zeros(state[0].shape[1], device=policy.device)
            distribution, state = policy.get_distribution(inputs, state, no_restart)
            for name, tensor in zip(_LSTM, state, strict=True):
                hidden[name] = tensor.transpose(0, 1).cpu().numpy()
            return _joint_logits(distribution)
        if self.is_stochastic:
            return _joint_logits(policy.get_distribution(inputs))
        if hasattr(policy, "q_net"):
            return policy.q_net(inputs).cpu().double().numpy()
        chosen, _ = policy.predict(observations, deterministic=True)
        return np.where(np.arange(len(self.actions)) == chosen[:, None], 0.0, -np.inf)


def _by_layer(state: Any, device: Any) -> Any:
    """Return an LSTM's state `[row, layer, unit]` as PyTorch takes it."""
    return torch.as_tensor(state, device=device).transpose(0, 1).contiguous()


def _joint_logits(distribution: Any) -> Floats:
    """Return a logit for each combination of the action's components, the last varying fastest."""
    components = getattr(distribution, "distributions", None) or distribution.distribution
    if isinstance(components, torch.distributions.Bernoulli):
        logits = [torch.stack([0 * bit, bit], dim=1) for bit in components.logits.unbind(1)]
    else:
        parts = components if type(components) is list else [components]
        logits = [part.logits for part in parts]
    joint = functools.reduce(
        lambda earlier, later: (earlier[:, :, None] + later[:, None, :]).flatten(1), logits
    )
    return joint.cpu().double().numpy()


def _unwrapped(env: Any) -> tuple[Any, list[Any]]:
    """Return the innermost `VecEnv`, and the wrappers that change observations, from it outward."""
    wrappers: list[Any] = []
    while isinstance(env, vec_env.VecEnvWrapper) and isinstance(env.venv, vec_env.VecEnv):
        if isinstance(env, _FOLLOWED):
            wrappers.insert(0, env)
        elif not isinstance(env, _WATCHING):
            raise InputError(
                f"the learner's wrapper {type(env).__name__} may change its observations in a way "
                "that cannot be followed; if it leaves them alone, give the learner a VecEnv "
                "without it, by `set_env`, and otherwise pass a function of your own as the policy"
            )
        env = env.venv
    return env, wrappers


def _through(wrapper: Any, depth: int, observations: Any, hidden: Hidden) -> Any:
    """Return what the wrapper makes of the observations, and write its frames to `hidden`."""
    if isinstance(wrapper, vec_env.VecNormalize):
        return wrapper.normalize_obs(observations)
    if isinstance(wrapper, vec_env.VecTransposeImage):
        return wrapper.transpose_observations(observations)
    if isinstance(wrapper, vec_env.VecExtractDictObs):
        return observations[wrapper.key]
    stacked = {}
    for key, stack in _frame_stacks(wrapper):
        frame = observations if key is None else observations[key]
        axis = stack.stack_dimension
        stacked[key] = np.concatenate([hidden[depth, key], frame], axis)
        _, hidden[depth, key] = np.split(stacked[key], [frame.shape[axis]], axis)
    return stacked.get(None, stacked)


def _frame_stacks(wrapper: Any) -> Iterator[tuple[str | None, Any]]:
    """Yield the wrapper's stacks: one under None, or one for each key of a dict."""
    if isinstance(wrapper, vec_env.VecFrameStack):
        stack = wrapper.stacked_obs
        yield from getattr(stack, "sub_stacked_observations", {None: stack}).items()


def _require_statistics(learner: BaseAlgorithm) -> None:
    """Refuse a loaded learner that may have lost its `VecNormalize`, which its file never holds."""
    normalizer = learner.get_vec_normalize_env()
    if normalizer is None:
        is_lost = _may_have_been_normalised(learner)
    else:
        statistics = _values(normalizer.obs_rms) if normalizer.norm_obs else []
        is_lost = learner.num_timesteps > 0 and any(entry.count < 1 for entry in statistics)
    if is_lost:
        load = f"{type(learner).__name__}.load"
        raw = "venv" if _is_off_policy(learner) else "VecNormalize(venv, norm_obs=False)"
        raise InputError(
            "this learner may have been trained on normalised observations, and its file does not "
            f"hold their statistics; load it with {load}(path, env=VecNormalize.load(statistics, "
            f"venv)), or with {load}(path, env={raw}) if they were not normalised"
        )


def _may_have_been_normalised(learner: BaseAlgorithm) -> bool:
    # The file holds the last input of the network, and a recent raw observation. An on-policy
    # learner keeps the latter only under a VecNormalize. An off-policy one always does, so there
    # the environment that it was given has to be believed.
    if learner._last_original_obs is None:
        return False
    if _is_off_policy(learner) and learner.get_env() is not None:
        return False
    space = learner.observation_space
    if not any(isinstance(part, spaces.Box) for part in _values(getattr(space, "spaces", space))):
        return False
    return learner._last_obs is None or not all(map(_is_raw, _values(learner._last_obs)))


def _is_raw(inputs: Any) -> bool:
    """Return whether these are whole numbers, or one-hot blocks, as normalised ones never are."""
    return bool((inputs % 1 == 0).all() or (inputs.min() == 0 and inputs.max() == 1))


def _is_off_policy(learner: BaseAlgorithm) -> bool:
    return isinstance(learner, OffPolicyAlgorithm)


def _values(one_or_dict: Any) -> list[Any]:
    return list(one_or_dict.values()) if isinstance(one_or_dict, dict) else [one_or_dict]
