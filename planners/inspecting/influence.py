"""Who influences whom in a factored model, as a DOT graph or a picture."""

import numpy as np

from decpomdp_envs import FactoredDecPOMDP
from decpomdp_envs.accessors import network_of
from decpomdp_envs.errors import TooLargeError
from decpomdp_envs.model.factored.influence import influencers
from decpomdp_envs.sparse import Floats
from decpomdp_envs.text import printable
from planners.inspecting.dot import quoted
from planners.inspecting.picture import FAINT, FILLS, INK, drawing

MAX_DRAWN_AGENTS = 1000
MAX_DRAWN_LINKS = 20_000
MAX_LINKS = 2_000_000
_MOST_NAMES = 60
_LAYOUT_STEPS = 60

_Link = tuple[int, int, bool]  # from, to, and whether it also goes back


def influence_dot(model: FactoredDecPOMDP) -> str:
    """An arrow from each agent to those that it influences."""
    lines = [
        f"  a{agent} [label={quoted(printable(name))}];" for agent, name in enumerate(model.agents)
    ]
    lines += [
        f"  a{source} -> a{target}{' [dir=both]' if is_mutual else ''};"
        for source, target, is_mutual in _links(
            model, MAX_LINKS, "draw a smaller model of the same kind"
        )
    ]
    return "\n".join(["digraph influence {", "  layout=neato;", *lines, "}\n"])


def influence_picture(model: FactoredDecPOMDP, kind: str) -> bytes:
    """That graph as the bytes of an "svg" or "png" file. A mutual influence is a plain line."""
    remedy = "write a .dot file instead"
    count = model.num_agents
    if count > MAX_DRAWN_AGENTS:
        raise TooLargeError(f"a picture has room for {MAX_DRAWN_AGENTS:,} agents; {remedy}")
    links = _links(model, MAX_DRAWN_LINKS, remedy)
    places = _layout(count, links)
    scale = min(64, 900 / max(np.ptp(places, axis=0).max(), 1))
    places = (places - places.min(axis=0)) * scale + 50
    width, height = places.max(axis=0) + 50
    with drawing(width, height, kind) as (axes, file):
        mutual = [(places[one], places[other], [np.nan] * 2) for one, other, both in links if both]
        axes.plot(*np.reshape(mutual, (-1, 2)).T, color=FAINT, lw=0.8, zorder=0)
        one_way = places[np.array([link[:2] for link in links if not link[2]], int).reshape(-1, 2)]
        arrows = (*one_way[:, 0].T, *(0.7 * (one_way[:, 1] - one_way[:, 0])).T)
        axes.quiver(
            *arrows,
            angles="xy",
            scale_units="xy",
            scale=1,
            units="dots",
            width=1.5,
            headwidth=7,
            color=FAINT,
        )
        axes.scatter(*places.T, s=min(0.4 * scale, 20) ** 2, color=FILLS[0], edgecolors=FAINT)
        frame = {"boxstyle": "round,pad=0.3", "fc": FILLS[0], "ec": FAINT, "lw": 0.8}
        if count <= _MOST_NAMES:
            for name, place in zip(model.agents, places, strict=True):
                label = printable(name)[:24]
                axes.text(*place, label, ha="center", va="center", color=INK, bbox=frame)
    return file.getvalue()


def _links(model: FactoredDecPOMDP, most: int, remedy: str) -> list[_Link]:
    links = []
    sources_of = influencers(network_of(model))
    for agent, sources in enumerate(sources_of):
        links += [
            (other, agent, agent in sources_of[other])
            for other in sorted(sources)
            if other != agent and (other < agent or agent not in sources_of[other])
        ]
        if len(links) > most:
            raise TooLargeError(f"the agents have more than {most:,} links between them; {remedy}")
    return links


def _layout(count: int, links: list[_Link]) -> Floats:
    """Places whose distances are close to the numbers of links between, by stress majorisation."""
    import scipy.sparse.csgraph

    adjacent = np.zeros((count, count))
    for source, target, _ in links:
        adjacent[source, target] = 1
    hops = scipy.sparse.csgraph.shortest_path(adjacent, directed=False, unweighted=True)
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + count**0.5
    # Classical multidimensional scaling gives the start, and noise parts agents that coincide.
    centred = hops**2 - (hops**2).mean(axis=0)
    sizes, directions = np.linalg.eigh((centred.mean(axis=1, keepdims=True) - centred) / 2)
    places = np.random.default_rng(0).normal(0, 0.1, (count, 2))
    places[:, :count] += (directions * np.sqrt(sizes.clip(min=0)))[:, :-3:-1]
    weights = np.where(hops > 0, 1 / np.maximum(hops, 1) ** 2, 0) + 1e-9
    for _ in range(_LAYOUT_STEPS):
        apart = places[:, None] - places
        pull = weights * hops / np.maximum(np.hypot(*apart.transpose(2, 0, 1)), 1e-6)
        pulled = weights @ places + np.einsum("ij,ijk->ik", pull, apart)
        places = pulled / weights.sum(axis=1, keepdims=True)
    return places
