"""The planner "auto": for each method a short list of phases, which go on from each other."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from decpomdp_envs import Controller, FactoredDecPOMDP, InputError
from decpomdp_envs.accessors import flat_model, parts_of, planning_network, rules_of, whole_network
from decpomdp_envs.errors import finite_number, whole_number
from planners.factored import planner as factored
from planners.factored import subteams
from planners.objectives.criteria import Criteria
from planners.objectives.expected_return import ExactReturn
from planners.parts.feedback import Surrogate, surrogate_of
from planners.parts.planner import search_parts
from planners.runtime.compiling import helped_by
from planners.runtime.method import has_small_tables
from planners.runtime.monitor import Keep, Monitor, Ranked
from planners.runtime.result import Record
from planners.runtime.task import Task
from planners.simple_rules.search import search_simple_rules
from planners.tabular.search import proving
from planners.tabular.search.choice import search_tables
from planners.tabular.search.planner import MOST_WORK
from planners.tradeoffs.rounds import search_tradeoffs

Phase = Callable[[Task, Monitor], None]  # a `share` is of the time limit, or else of the work

_SIMPLE_SHARE_ON_TABLES = 0.15  # of their usual work, since annealing is quick there


def plan(task: Task, monitor: Monitor) -> None:
    """Offer ever better controllers."""
    monitor.log.note(method=task.method.name, method_reason=task.method.reason)
    monitor.log.note(**task.shape.settings)
    if not task.method.has_tables:
        monitor.log.note(flatten=False)
    _run(_phases(task, monitor), task, monitor)


def _phases(task: Task, monitor: Monitor) -> list[Phase]:
    """Simple rules, and then the phases of the task's method."""
    phases = _phases_of_method(task)
    if task.method.has_parts or isinstance(monitor.evaluator, Criteria):
        return [search_simple_rules, *phases]
    # The other searches do better if the rules are a value to beat, and not their start.
    return [*phases[:-1], _against_simple_rules if task.method.has_tables else _with_simple_rival]


def _phases_of_method(task: Task) -> list[Phase]:
    """The phases of the task's method, for any objective."""
    if task.method.name == "parts":
        if task.objective.needs or not _has_only_local_ties(task):
            return [partial(search_parts, share=1.0)]
        return [
            partial(search_parts, share=0.15),
            partial(_from_samples_judged_exactly, share=0.55),
            partial(search_parts, share=1.0),
        ]
    if task.method.has_parts:
        return [partial(search_parts, share=0.25), _for_the_objective]
    if task.method.is_sampled and task.flatten is None and not task.objective.models:
        # Samples are slow to put a price on a shared limit, so the surrogate then gets more.
        share = 0.7 if task.objective.constraints else 0.25
        return [partial(_on_surrogate, share=share), _for_the_objective]
    return [_for_the_objective]


def _phases_for_one_return(task: Task) -> list[Phase]:
    """The phases that maximise one discounted or entropic return, on tables or from samples."""
    if not task.method.has_tables:
        return [_from_samples]
    if has_small_tables(task.given_model) or task.given_model.num_agents == 1:
        return [partial(_on_tables, share=1.0)]
    # Large tables afford few restarts, so two searches with cheap restarts find the start.
    return [
        partial(_without_observations, share=0.15),
        partial(_from_samples_judged_exactly, share=0.3),
        partial(_on_tables, share=0.5),
    ]


def _run(phases: Sequence[Phase], task: Task, monitor: Monitor) -> None:
    """Run each phase from the best controller so far, until there is a proof or no time."""
    for phase in phases:
        if monitor.best is not None:
            if monitor.optimal or monitor.clock.out_of_time():
                return
            if monitor.best.controller is not task.initial:
                task = dataclasses.replace(task, initial=monitor.best.controller)
        phase(task, monitor)


def _against_simple_rules(task: Task, monitor: Monitor) -> None:
    """Search on tables, and go on from the best simple rule only if that search does not beat it.

    Annealing passes such a rule within its first runs, and as a start it would only draw work away
    from them. So the rule waits as work in progress, which a stopped run may still return.
    """
    aside = monitor.nested()
    search_simple_rules(task, aside, _SIMPLE_SHARE_ON_TABLES)
    simple = aside.best
    if simple is not None and _is_a_gain(simple, monitor):
        monitor.log.record(Record(0, 0, monitor.clock.seconds(), 0.0, simple.value))
        monitor.offer(simple.controller, keep=Keep.IF_UNFINISHED, rank=simple.rank)
    _for_one_return(task, monitor)
    if simple is not None and _is_a_gain(simple, monitor) and not monitor.optimal:
        monitor.offer(simple.controller, monitor.tally.jobs, rank=simple.rank)
        _run([_for_one_return], task, monitor)


def _with_simple_rival(task: Task, monitor: Monitor) -> None:
    """The search from samples turns to the monitor's best controller if it cannot soon beat it."""
    search_simple_rules(task, monitor)
    _from_samples(task, monitor)


def _is_a_gain(found: Ranked, monitor: Monitor) -> bool:
    rounding = monitor.evaluator.rounding(found.value)
    return monitor.best is None or found.rank > monitor.best.rank.plus(rounding)


def _for_the_objective(task: Task, monitor: Monitor) -> None:
    """An objective with several criteria repeats the search on weighted sums of them."""
    if isinstance(monitor.evaluator, Criteria):
        search_tradeoffs(task, monitor, monitor.evaluator, _for_one_return)
    else:
        _for_one_return(task, monitor)


def _for_one_return(task: Task, monitor: Monitor) -> None:
    _run(_phases_for_one_return(task), task, monitor)


def _on_tables(task: Task, monitor: Monitor, share: float) -> None:
    with helped_by("planners.solving.precompile", _planners_to_precompile(task)):
        search_tables(task, monitor, share * task.effort * MOST_WORK)


def _on_surrogate(task: Task, monitor: Monitor, share: float) -> None:
    """Plan by parts, as though the parts shared no risks, and no counts fed back into them."""
    assert isinstance(task.given_model, FactoredDecPOMDP)
    parts = parts_of(task.given_model)
    surrogate = Surrogate(parts, []) if parts else surrogate_of(whole_network(task.given_model))
    if surrogate is not None:
        search_parts(task, monitor, share, surrogate)


def _without_observations(task: Task, monitor: Monitor, share: float) -> None:
    """Plan for agents that observe nothing, whose model has far fewer outcomes."""
    model = task.given_model
    assert isinstance(model, FactoredDecPOMDP)
    network = planning_network(model)
    blind_model = flat_model(subteams.blinded(network), model.discount)
    blind = dataclasses.replace(task, given_model=blind_model)
    inner = monitor.nested(monitor.clock.share(share), evaluator=ExactReturn(blind))
    found = subteams.blind_plan(network, blind, inner, share * task.effort * MOST_WORK)
    if found is not None:
        _offer(task, monitor, found)


def _from_samples(task: Task, monitor: Monitor) -> None:
    """Paired episodes choose the plan. Those of an infinite horizon are cut short, and may favour
    a short-sighted one, so there it must also beat its start on whole episodes.
    """
    start = monitor.best
    factored.plan_from_samples(task, monitor)
    found = monitor.best
    if task.horizon < math.inf or start is None or found is None or found is start:
        return
    has_lost = False
    with monitor.offering():
        has_lost = monitor.evaluator.rank(found.controller) < start.rank
    if has_lost:
        monitor.offer(start.controller, monitor.tally.jobs, keep=Keep.AS_RESULT, rank=start.rank)


def _from_samples_judged_exactly(task: Task, monitor: Monitor, share: float) -> None:
    inner = monitor.nested(
        monitor.clock.share(share), lambda found: _offer(task, monitor, found.controller)
    )
    factored.plan_from_samples(task, inner)


def _offer(task: Task, monitor: Monitor, controller: Controller) -> None:
    monitor.offer(task.controller(rules_of(controller), controller.loop_to), 0)


def _has_only_local_ties(task: Task) -> bool:
    """Whether parts meet only a few neighbours each. Sampling finds good conventions for those."""
    decomposition = parts_of(task.given_model)
    assert decomposition is not None
    on_rewards = [coupling for coupling in decomposition.couplings if coupling.total == 0]
    widths = [coupling.parts.size for coupling in on_rewards]
    return bool(widths) and 2 * max(widths) <= len(decomposition.agents)


def _planners_to_precompile(task: Task) -> list[str]:
    """Those whose kernels the tabular search will need, if there are cores to spare."""
    if task.jobs == 1 or task.horizon == math.inf or task.shape.period:
        return []
    return ["jesp", "exact"] if task.horizon <= proving.LONGEST else ["jesp"]


def checked(task: Task) -> Task:
    """The task with its options checked, and read into its fields."""
    options = task.options
    task.require_options_among("auto", ("period", "deterministic", "flatten", "effort"))
    for name in ("deterministic", "flatten"):
        if not isinstance(options.get(name), bool | np.bool_ | None):
            raise InputError(f"the option {name!r} must be true or false; got {options[name]!r}")
    period = None
    if options.get("period") is not None:
        period = whole_number(options["period"], "the period")
        if period > task.horizon:
            raise InputError(
                f"the period {period} is longer than the horizon {task.horizon}; shorten it, or "
                "drop it"
            )
    effort = finite_number(options.get("effort", 1.0), "the option 'effort'")
    if effort <= 0:
        raise InputError(
            f"the option 'effort' multiplies the usual work, and must be above 0; got {effort:g}"
        )
    task = task.reshaped(period=period, deterministic=bool(options.get("deterministic")))
    return dataclasses.replace(task, effort=effort, flatten=options.get("flatten"))
