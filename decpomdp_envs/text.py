"""Text for people. What users supply is shown in a way that cannot act on the terminal."""

from collections.abc import Sequence


def printable(value: object) -> str:
    """`str(value)`, with control characters (line breaks and escape codes too) spelt out."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(value))


def percent(share: float) -> str:
    """A share that is neither rounded to 0% nor to 100%."""
    if share < 0.001:
        return "<0.1%"
    return ">99.9%" if 0.9995 <= share < 1 - 1e-9 else f"{round(100 * share, 6):.3g}%"


def agents_title(agents: Sequence[int], most: int | None = None, names: Sequence[str] = ()) -> str:
    """Agents by name, with a long regular run as "agent_0, agent_2, ..., agent_98"."""

    def name(agent: int) -> str:
        return printable(names[agent]) if names else f"agent_{agent}"

    def continues(length: int) -> bool:
        """A run of names stands for those between only if their numbers tell them."""
        stems = {name(rest[k]).rstrip("0123456789") for k in (0, length)}
        return len(stems) == 1 and rest[length] - rest[length - 1] == rest[1] - rest[0]

    parts = []
    rest = list(agents)
    while rest:
        length = 1
        while length < len(rest) and continues(length):
            length += 1
        if length <= 3:  # too short to abbreviate
            length = 1
            parts.append(name(rest[0]))
        elif rest[1] - rest[0] == 1:
            parts.append(f"{name(rest[0])} to {name(rest[length - 1])}")
        else:
            parts.append(f"{name(rest[0])}, {name(rest[1])}, ..., {name(rest[length - 1])}")
        rest = rest[length:]
        if rest and len(parts) == most:
            return f"{', '.join(parts)} and {len(rest)} more"
    return " and ".join(filter(None, (", ".join(parts[:-1]), parts[-1])))
