"""`centralised` and `communicating`: the same task, with more information."""

import contextlib
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any

from decpomdp_envs import limits
from decpomdp_envs.errors import ModelError, TooLargeError, finite_number, is_whole, whole_number
from decpomdp_envs.loading import Model, ModelLike, as_model
from decpomdp_envs.model.communication import factored, tabular
from decpomdp_envs.model.communication.fields import Field, Oversized, Receiver, require_at_most
from decpomdp_envs.model.names import is_list
from decpomdp_envs.model.tabular.decpomdp import DecPOMDP


@contextlib.contextmanager
def _advising(remedy: str) -> Iterator[None]:
    try:
        yield
    except Oversized as error:
        raise TooLargeError(f"{error}; {remedy}") from None


@_advising("centralise a smaller team, or use `bound` for the most that this one can earn")
def centralised(model: ModelLike) -> Model:
    """Return the model in which one agent takes the joint action and sees all observations.

    Its actions and observations are tuples, with a field for each original agent. `solve` takes a
    controller for the original model as `initial`. A factored model stays factored.

    Raises:
        TooLargeError: At once, if there would be too many joint actions or observations.
    """
    model = as_model(model)
    if model.num_agents == 1:
        return model
    has_first = model._has_first_observations
    is_told = any(has_first)
    fields = (
        Field(agent, names, has_start=is_told and not has_first[agent])
        for agent, names in enumerate(model.observations)
    )
    return _transformed(model, [_receiver(model, fields, is_told)], 0, 0.0)


@_advising("give `communicating` only a few `links`, or a shorter delay")
def communicating(
    model: ModelLike,
    delay: int = 1,
    loss: float = 0.0,
    links: Iterable[tuple[int, int]] | None = None,
) -> Model:
    """Return the model in which agents send each other their observations.

    An agent that has senders observes a tuple: its own newest observation, and then a message from
    each, in the order of their numbers. A message is None if it is lost or has not been sent yet.
    `solve` takes a controller for the original model as `initial`. A factored model stays factored.

    Args:
        model: A model, a built-in's name or a file's path.
        delay: A message is the observation that its sender had this many steps before.
        loss: The probability that a message is lost, each on its own.
        links: `(sender, receiver)` pairs of agents' numbers. None means all pairs.

    Raises:
        TooLargeError: At once, if the new model would be too large. Fewer `links` are the remedy.
    """
    model = as_model(model)
    delay = whole_number(delay, "the delay", minimum=0)
    loss = finite_number(loss, "the loss")
    if not 0 <= loss <= 1:
        raise ModelError(f"the loss is a probability, from 0 to 1; got {loss:g}")
    has_first = model._has_first_observations
    names = model.observations
    receivers = []
    for agent, senders in enumerate(_senders(links, model.num_agents)):
        is_told = delay == 0 and any(has_first[sender] for sender in senders)
        observed = Field(agent, names[agent], has_start=is_told and not has_first[agent])
        messages = (Field(sender, names[sender], is_message=True) for sender in senders)
        fields = itertools.chain([observed], messages)
        receivers.append(_receiver(model, fields, is_told or has_first[agent]))
    if all(len(receiver.fields) == 1 for receiver in receivers):
        return model
    if loss == 1:  # nothing arrives, so nothing need wait
        delay = 0
    return _transformed(model, receivers, delay, loss)


def _senders(links: Any, agents: int) -> Iterator[list[int]]:
    """Check the links, and give the senders of each agent in turn."""
    if links is None:
        return ([sender for sender in range(agents) if sender != agent] for agent in range(agents))
    senders: list[set[int]] = [set() for _ in range(agents)]
    for link in links if isinstance(links, Iterable) else [links]:
        is_pair = is_list(link) and len(link) == 2
        if not (is_pair and all(is_whole(agent) and 0 <= agent < agents for agent in link)):
            raise ModelError(
                f"links must list (sender, receiver) pairs of agents' numbers, from 0 to "
                f"{agents - 1}, such as [(0, 1), (1, 0)]; found {link!r:.80}"
            )
        if link[0] == link[1]:
            raise ModelError(f"the link {link!r} joins an agent to itself; leave it out")
        senders[link[1]].add(int(link[0]))
    return map(sorted, senders)


def _receiver(model: Model, fields: Iterable[Field], has_first_observation: bool) -> Receiver:
    receiver = Receiver(tuple(fields), has_first_observation)
    is_tabular = isinstance(model, DecPOMDP)
    if len(receiver.fields) > 1:
        most = limits.MAX_OBSERVATIONS if is_tabular else math.isqrt(limits.MAX_TABLE_CELLS) - 1
        require_at_most(receiver.sizes, most, "observations for one agent")
        actions = (len(model.actions[agent]) for agent in receiver.acts_for)
        most = limits.MAX_JOINT_ACTIONS if is_tabular else limits.MAX_VALUES
        require_at_most(actions, most, "actions for one agent")
    return receiver


def _transformed(model: Model, receivers: list[Receiver], delay: int, loss: float) -> Model:
    if isinstance(model, DecPOMDP):
        return tabular.transformed(model, receivers, delay, loss)
    return factored.transformed(model, receivers, delay, loss)
