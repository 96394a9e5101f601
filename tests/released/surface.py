"""What programs can rely on, as plain data. `surface.json` holds it for the latest release.

`python -m tests.released.surface` writes that file anew, which is for the day of a release.
"""

import contextlib
import dataclasses
import hashlib
import inspect
import io
import json
import tempfile
from pathlib import Path

import numpy as np
import typer.main

import decpomdp_envs as dp
import planners
from decpomdp_envs.benchmarks.registry import BENCHMARKS
from planners.cli.app import app, main
from planners.experiments.suite_file import read_suite
from tests.support import ROOT, random_controller

RECORD = Path(__file__).with_name("surface.json")
SAMPLES = {
    "controller": "tests/decpomdp_envs/controllers/samples/tiger-v1.json",
    "npz": "tests/decpomdp_envs/formats/samples/pumps-v1.npz",
    "dpomdp": "tests/decpomdp_envs/formats/samples/pumps-v1.dpomdp",
    "run": "tests/planners/experiments/samples/run-v1.json",
    "suite": "tests/planners/experiments/samples/suite-v1.toml",
    "controller 2": "tests/decpomdp_envs/controllers/samples/shared-v2.json",
    "controller 3": "tests/decpomdp_envs/controllers/samples/named-v3.json",
    "npz 2": "tests/decpomdp_envs/formats/samples/courier-v2.npz",
    "factored": "tests/decpomdp_envs/formats/samples/aloha-v1.npz",
    "factored 2": "tests/decpomdp_envs/formats/samples/pumps-factored-v2.npz",
}


def arguments():
    """Each public function and method, with the place and the default of each argument."""
    callables = {}
    for package in (dp, planners):
        for name in package.__all__:
            member = callables[f"{package.__name__}.{name}"] = getattr(package, name)
            if inspect.isclass(member) and not issubclass(member, BaseException):
                public = [key for key in dir(member) if not key.startswith("_")]
                callables |= {f"{name}.{key}": getattr(member, key) for key in public}
    return {name: _signature(member) for name, member in callables.items()}


def _signature(member):
    if not callable(member) or (inspect.isclass(member) and issubclass(member, BaseException)):
        return {}
    return {
        parameter.name: [
            None if parameter.kind in (parameter.KEYWORD_ONLY, parameter.VAR_KEYWORD) else place,
            "required" if parameter.default is parameter.empty else _shown(parameter.default),
        ]
        for place, parameter in enumerate(inspect.signature(member).parameters.values())
        if not parameter.name.startswith("_")
    }


def _shown(default):
    return default.__name__ if inspect.isfunction(default) else repr(default)


def fields():
    """The fields of what the public functions return."""
    result, env = planners.solve("dectiger", 2), dp.parallel_env("dectiger", 2)
    returned = [
        result,
        result.history[0],
        planners.bound("dectiger", 2),
        planners.validate("dectiger", result.controller, episodes=2),
        planners.simulate(env, result.controller, episodes=2),
        planners.rollouts(env, result.controller, episodes=2),
        planners.reference("dectiger", 2),
        planners.solve_mdp("dectiger", 2),
        planners.distil(env, result.controller, 1, episodes=2),
    ]
    names = (
        getattr(instance, "_fields", None) or dataclasses.asdict(instance) for instance in returned
    )
    return {
        type(instance).__name__: {name: place for place, name in enumerate(listed)}
        for instance, listed in zip(returned, names, strict=True)
    }


def flags():
    """Each command's flags and arguments, with their defaults."""
    return {
        name: {parameter.opts[0]: repr(parameter.default) for parameter in command.params}
        for name, command in typer.main.get_command(app).commands.items()
    }


def json_keys():
    """The keys that each command prints."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("suite.toml").write_text('models = ["dectiger"]\nhorizons = [2]\nplanners = "random"')
        commands = [
            "list",
            "info dectiger",
            "convert dectiger tiger.npz",
            "solve dectiger --horizon 2 --gap --out tiger.json",
            "evaluate dectiger tiger.json",
            "simulate dectiger tiger.json --episodes 2 --trace",
            "bound dectiger --horizon 2",
            "show tiger.json --model dectiger",
            "export tiger.json tiger.h",
            "simplify dectiger tiger.json --lose 1",
            "diagnose dectiger tiger.json tiger.json",
            "bench suite.toml --jobs 1",
        ]
        keys = {command.split()[0]: _keys(_printed(command)) for command in commands}
        (run_file,) = Path("results", "suite", "runs").iterdir()
        keys["info of a team"] = _keys(_printed("info sysadmin"))
        return keys | {"run file": _keys(json.loads(run_file.read_text()))}


def _printed(command):
    out = io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.suppress(SystemExit):
        main([*command.split(), "--json"])
    return json.loads(out.getvalue())


def _keys(document):
    if isinstance(document, list):
        return _keys(document[0]) if document else {}
    return (
        {key: _keys(entry) for key, entry in document.items()} if isinstance(document, dict) else {}
    )


def digests():
    """Of the built-ins, of the sample files, and of the requests of the sample suite."""
    runs = read_suite(ROOT / SAMPLES["suite"]).runs
    models = ("npz", "dpomdp", "npz 2", "factored", "factored 2")
    return {
        "built-ins": {name: dp.load(name).digest for name in BENCHMARKS},
        "models": {kind: dp.load(ROOT / SAMPLES[kind]).digest for kind in models},
        "files": {kind: _hash((ROOT / path).read_bytes()) for kind, path in SAMPLES.items()},
        "runs": {str(run): run.key for run in runs},
    }


def episodes():
    """A seed's episodes on each built-in, in each way to run them."""
    return {name: _episodes(dp.load(name)) for name in BENCHMARKS}


def _episodes(model):
    controller = random_controller(model, 6)
    env = dp.parallel_env(model, 6, last_action=True)
    policy, seen = dp.ControllerPolicy(controller, 3), [env.reset(seed=3)[0]]
    trace = []
    while env.agents:
        observations, rewards, *_ = env.step(policy(seen[-1]))
        seen.append(observations)
        trace += [*observations.values(), env.state(), list(rewards.values())]
    batch = dp.batch_env(model, 6, num_envs=5)
    steps = list(batch.reset(seed=3)[0])
    for stage in range(8):
        observations, rewards, *_ = batch.step([np.arange(stage, stage + 5) % 2] * model.num_agents)
        steps += [*observations, batch.state(), rewards]
    recorded = planners.rollouts(env, controller, episodes=5, seed=3)
    arrays = {
        "parallel_env": trace,
        "batch_env": steps,
        "rollouts": [recorded.states, recorded.rewards, *recorded.actions.values()],
        "gym_env": [planners.simulate(dp.gym_env(model, 6), controller, episodes=5).mean],
    }
    return {
        view: _hash(
            repr([np.round(np.asarray(part, float), 9).tolist() for part in parts]).encode()
        )
        for view, parts in arrays.items()
    }


def _hash(data):
    return hashlib.sha256(data).hexdigest()[:16]


PARTS = {part.__name__: part for part in (arguments, fields, flags, json_keys, digests, episodes)}

if __name__ == "__main__":
    lines = [
        f' "{part}": {{\n'
        + ",\n".join(f"  {json.dumps(key)}: {json.dumps(entry)}" for key, entry in read().items())
        + "\n }"
        for part, read in PARTS.items()
    ]
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
