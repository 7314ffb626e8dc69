"""Format the keywords and flags that a message suggests."""

import shlex

Value = str | int | bool | list[str]


def give(**keywords: Value) -> str:
    """Keywords with their flags, as in "time='ftime' (--time ftime)". Either half can be pasted as it stands."""
    keywords = {name: each[0] if isinstance(each, list) and len(each) == 1 else each for name, each in keywords.items()}
    python = ", ".join(f"{name}={value!r}" for name, value in keywords.items())
    flags = " ".join(f"--{name.replace('_', '-')} {shlex.quote(_word(value))}" for name, value in keywords.items())
    return f"{python} ({flags})"


def flag(keyword: str) -> str:
    """A keyword and its flag without a value, for when only the user knows the value."""
    return f"{keyword}= (--{keyword.replace('_', '-')})"


def _word(value: Value) -> str:
    return "none" if value is False else ",".join(value) if isinstance(value, list) else str(value)


def listed(names: list[str], most: int = 6) -> str:
    return ", ".join(repr(name[:40]) for name in names[:most]) + ", ..." * (len(names) > most)
