"""Names as R's data frames change them: `B-1` becomes `B.1`, and `3c` becomes `X3c`."""

import re
from collections import Counter
from collections.abc import Collection, Iterable


def r_name(text: str) -> str:
    """What R's `make.names` makes of a name."""
    starts_well = re.match(r"[^\W\d_]|\.(?!\d)", text)
    return re.sub(r"[^\w.]", ".", text if starts_well else f"X{text}")


def before_r(names: Iterable[str], originals: Collection[str]) -> list[str]:
    """Each name, or the one original that R would have changed into it."""
    names = list(names)
    known = set(originals)
    if known.issuperset(names):
        return names
    changed = {original: r_name(original) for original in known}
    uses = Counter(changed.values())
    restored = {name: original for original, name in changed.items() if uses[name] == 1}
    return [name if name in known else restored.get(name, name) for name in names]
