"""Commands whose flags come in groups that several of them share.

A group is a dataclass of flags. A command takes it as one parameter, and Typer sees each of its fields.
"""

import copy
import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass, is_dataclass
from typing import Annotated, Any, get_args, get_origin

import typer

import sqlsurvey as ss
from sqlsurvey.cli.messages import flag_of, reporting


def option(help: str, metavar: str | None = None, *names: str) -> Any:
    """A switch has no metavar, and Typer would show its type as if it took a value."""
    return typer.Option(*names, help=help, metavar=metavar or " ", show_default=False)


def given(**values: Any) -> dict[str, Any]:
    """The arguments whose flags were used. The others keep the defaults of the Python interface."""
    return {name: value for name, value in values.items() if value is not None}


def refuse(values: dict[str, Any], reason: str, prefix: str = "") -> None:
    """A flag acts or is refused."""
    if used := [flag_of(prefix + name) for name in given(**values)]:
        raise ss.DesignError(f"{', '.join(used)} cannot be used {reason}.")


def examples(*lines: str) -> str:
    return "\n\n".join(
        ["Examples:" if len(lines) > 1 else "Example:", *(f"sqlsurvey {line}" for line in lines)]
    )


@dataclass(frozen=True)
class Engine:
    """Engine"""

    threads: Annotated[int | None, option("The most threads to use.", "N")] = None
    memory_limit: Annotated[str | None, option("The engine's memory, such as 4GB.", "SIZE")] = None
    temp_directory: Annotated[str | None, option("Where work that exceeds it goes.", "FOLDER")] = None


def add_command(program: typer.Typer, function: Callable[..., None]) -> None:
    """Register a function. The lines of its docstring that begin with `$ sqlsurvey` are its examples."""
    own = list(inspect.signature(function).parameters.values())
    engine = inspect.Parameter("engine", inspect.Parameter.KEYWORD_ONLY, annotation=Engine)
    flags = [flag for parameter in (*own, engine) for flag in _flags(parameter)]

    def run(**values: Any) -> None:
        with reporting(values):
            if settings := given(**vars(_gathered(engine, values))):
                ss.configure(**settings)
            function(**{parameter.name: _gathered(parameter, values) for parameter in own})

    run.__signature__ = inspect.Signature(flags)  # type: ignore[attr-defined]
    run.__annotations__ = {flag.name: flag.annotation for flag in flags}
    text, *lines = (inspect.getdoc(function) or "").split("$ sqlsurvey ")
    paragraphs = "\n\n".join(" ".join(paragraph.split()) for paragraph in text.strip().split("\n\n"))
    epilog = examples(*(" ".join(line.split()) for line in lines))
    program.command(function.__name__.replace("_", "-"), help=paragraphs, epilog=epilog)(run)


def _group(parameter: inspect.Parameter) -> tuple[Any, str]:
    """The parameter's group, if it is one, and the prefix of its flags: `Annotated[Reading, "frame_"]`."""
    annotation = parameter.annotation
    kind, prefix = get_args(annotation) if get_origin(annotation) is Annotated else (annotation, "")
    return (kind, prefix) if is_dataclass(kind) else (None, "")


def _flags(parameter: inspect.Parameter) -> Iterator[inspect.Parameter]:
    group, prefix = _group(parameter)
    if group is None:
        yield parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY)
        return
    for field in inspect.signature(group).parameters.values():
        kind, info = get_args(field.annotation)
        info = copy.copy(info)
        # A prefixed copy of a group would only repeat it in the help.
        info.rich_help_panel, info.hidden = group.__doc__, bool(prefix)
        yield field.replace(
            name=prefix + field.name, kind=inspect.Parameter.KEYWORD_ONLY, annotation=Annotated[kind, info]
        )


def _gathered(parameter: inspect.Parameter, values: dict[str, Any]) -> Any:
    group, prefix = _group(parameter)
    if group is None:
        return values[parameter.name]
    return group(**{name: values[prefix + name] for name in inspect.signature(group).parameters})
