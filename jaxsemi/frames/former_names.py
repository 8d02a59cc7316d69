"""Arguments that also answer to an older name."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def former_names(**current: str) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Accept other keywords for a function's arguments: with `df="data"`, a caller's `df=` arrives as `data=`."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @functools.wraps(function)
        def renamed(*arguments: Any, **keywords: Any) -> Result:
            for former, name in current.items():
                if former not in keywords:
                    continue
                if name in keywords:
                    raise TypeError(f"{former} is another name for {name}. Give {function.__name__} only one of them.")
                keywords[name] = keywords.pop(former)
            return function(*arguments, **keywords)

        return renamed

    return decorate
