"""Policies for `distil` to imitate."""

import numpy as np


def hidden_behind_its_history(controller):
    """A deterministic controller as an `act`, for the index encoding, that hides its memory."""
    tables = controller.tables

    def act(agent, observation, history):
        table, memory = tables[int(agent.removeprefix("agent_"))], 0
        history = (*(history or ()), int(observation))
        for stage, seen in enumerate(history):
            action, memory = divmod(int(table[stage, seen, memory].argmax()), table.shape[2])
        return np.eye(table.shape[3])[action], history

    return act
