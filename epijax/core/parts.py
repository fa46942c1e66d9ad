"""Names of the parts of a compartment or a flow: `I.1` and `I.2` are parts of `I`, which is their sum."""

from collections.abc import Iterable

from epijax.runtime.errors import unknown_name


def parts_of(name: str, known: Iterable[str]) -> list[str]:
    """`[name]` if it is known, or else its parts; empty if there are none."""
    known = list(known)
    return [name] if name in known else [part for part in known if part.startswith(f"{name}.")]


def resolve(names: str | Iterable[str], known: Iterable[str], kind: str, where: str = "") -> tuple[str, ...]:
    """One name or several, each replaced by its parts. An unknown name is refused."""
    known = list(known)
    found: list[str] = []
    for name in [names] if isinstance(names, str) else names:
        if not (parts := parts_of(name, known)):
            raise unknown_name(kind, name, known, where=where)
        found += parts
    return tuple(dict.fromkeys(found))


def part_name(flow: str, whole: str, part: str) -> str:
    """The name of a flow of the compartment `whole`, once it is confined to `part`."""
    return f"{flow.removesuffix(f'.{whole}')}.{part}"
