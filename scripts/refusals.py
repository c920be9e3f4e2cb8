"""Print the table of docs/models.md that says what cannot go together, as the parts declare it."""

import pedigibbs.modelling.assembly  # noqa: F401 (it imports every component)
from pedigibbs.modelling.model.component import Component
from pedigibbs.registry import registered
from pedigibbs.sampling.kernels import KERNELS


def subclasses(base):
    for own in base.__subclasses__():
        yield own
        yield from subclasses(own)


def table():
    registered()
    titles = {}
    for part in subclasses(Component):
        if part.__module__.startswith("pedigibbs.") and part.conflicts and hasattr(part, "title"):
            titles.setdefault(part.conflicts, set()).add(part.title)
    rows = sorted((", ".join(sorted(own)), conflicts) for conflicts, own in titles.items())
    rows += [(f"the `{name}` kernel", own.conflicts) for name, own in KERNELS.items()]
    lines = ["| This | Does not go with |", "|---|---|"]
    for title, conflicts in rows:
        if conflicts:
            lines.append(f"| {title} | {'; '.join(feature.value for feature in conflicts)} |")
    return "\n".join(lines)


if __name__ == "__main__":
    print(table())
