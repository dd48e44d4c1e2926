"""The limit on nested tables and lists. Without it, parsers run out of stack or of memory."""

import re
import tomllib
from typing import Any

from pollctl_fem.errors import InputError

MOST_LEVELS = 32
_TEXTS_AND_COMMENTS = re.compile(
    r'"""(?:[^"\\]++|\\.|"(?!""))*+"{3,5}'
    r"|'''(?:[^']++|'(?!''))*+'{3,5}"
    r'|"(?:[^"\\\n]++|\\.)*+"?'
    r"|'[^'\n]*+'?"
    r"|#[^\n]*+",
    re.DOTALL,
)
_DOTTED_KEY = re.compile(r"[\w.\- \t]+")


def too_deep(name: object) -> InputError:
    return InputError(
        f"{name} nests tables, lists or dotted keys over {MOST_LEVELS} levels deep, which is the "
        "limit. Flatten it."
    )


def parse_toml(text: str, name: object) -> dict[str, Any]:
    """Raises TOMLDecodeError if the text is not TOML. `name` stands for it in messages."""
    bare = _TEXTS_AND_COMMENTS.sub("_", text)
    # tomllib's memory grows with the square of a key's parts, so they are counted first.
    if any(key.count(".") >= MOST_LEVELS for key in _DOTTED_KEY.findall(bare)):
        raise too_deep(name)
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise too_deep(name) from None
    require_shallow(document, name)
    return document


def require_shallow(value: Any, name: object) -> None:
    level = [value]
    for _ in range(MOST_LEVELS + 1):
        inner: dict[int, Any] = {}  # by identity, or a list that holds itself would multiply
        for holder in level:
            if isinstance(holder, dict | list | tuple):
                items = holder.values() if isinstance(holder, dict) else holder
                inner |= {id(item): item for item in items}
        if not (level := list(inner.values())):
            return
    raise too_deep(name)
