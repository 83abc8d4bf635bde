"""An option is declared once, as a field of a `Declared` class. Keywords, job keys and stored values follow from it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from inspect import Parameter, Signature
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self, TypeVar, dataclass_transform

from omm_ghmc.support.errors import GHMCError, suggestion

Given = TypeVar("Given")
Held = TypeVar("Held")
Part = TypeVar("Part", bound="Declared")
Parser = Callable[[Any, str], Held]  # from the user's value and the option's name

REQUIRED: Any = Parameter.empty


@dataclass(frozen=True)
class Option(Generic[Given, Held]):
    """To a type checker, a keyword of type `Given`, and an attribute of type `Held`.

    default: already parsed. None means "none", or that the code which uses the option decides.
    unit: of a bare number and of the held value, spelled as in a job file.
    example: for the template, where the default would show nothing.
    in_jobs: whether it is a key of a job file's [sampling] table.
    formerly: the value for a stored run that is older than the option, if that is not the default.
    """

    parse: Parser[Held]
    help: str
    default: Any = REQUIRED
    unit: str = ""
    example: Any = None
    in_jobs: bool = True
    formerly: Any = REQUIRED
    positional: bool = False

    if TYPE_CHECKING:

        def __get__(self, instance: object, owner: type) -> Held: ...
        def __set__(self, instance: object, value: Given | None) -> None: ...


def option(parse: Parser[Held], help: str, *, default: Any = REQUIRED, **details: Any) -> Option[Any, Held]:
    return Option(parse, help, default, **details)


def redeclared(owner: type["Declared"], name: str, *, default: Any) -> Any:
    """Another class's option, with a default that suits this one."""
    return replace(owner.options[name], default=default)


@dataclass_transform(kw_only_default=True, field_specifiers=(option, redeclared))
class _Fields:
    """Tells type checkers that the fields of a subclass are the parameters of its constructor."""


class Declared(_Fields):
    """Parsed options, which never change. A keyword that is None takes its default.

    `given` names those that the user chose. The fields of a subclass with `kw_only=False` are positional.
    """

    options: ClassVar[dict[str, Option[Any, Any]]] = {}
    signature: ClassVar[Signature]
    if TYPE_CHECKING:

        @property
        def given(self) -> frozenset[str]: ...

    def __init_subclass__(cls, kw_only: bool = True) -> None:
        inherited = [item for base in cls.__bases__ for item in getattr(base, "options", {}).items()]
        own = {name: replace(o, positional=not kw_only) for name, o in vars(cls).items() if isinstance(o, Option)}
        cls.options = dict(sorted((dict(inherited) | own).items(), key=lambda item: not item[1].positional))
        hints = {
            name: hint for base in cls.__mro__[::-1] for name, hint in vars(base).get("__annotations__", {}).items()
        }
        cls.signature = Signature(
            [
                Parameter(
                    name,
                    Parameter.POSITIONAL_OR_KEYWORD if declared.positional else Parameter.KEYWORD_ONLY,
                    default=declared.default,
                    annotation=hints[name].__args__[0],
                )
                for name, declared in cls.options.items()
            ]
        )

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        for name in keywords:
            if name not in self.options:
                raise GHMCError(f"Unknown keyword '{name}'. {suggestion(name, self.options)}")
        given = {
            name: self.options[name].parse(value, name)
            for name, value in self.signature.bind(*arguments, **keywords).arguments.items()
            if value is not None or self.options[name].default is REQUIRED
        }
        vars(self).update({name: declared.default for name, declared in self.options.items()} | given)
        vars(self)["given"] = frozenset(given)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"{type(self).__name__} never changes. Use but({name}=...).")

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in self.by_name().items())})"

    @classmethod
    def _holding(cls, values: Mapping[str, object], given: frozenset[str]) -> Self:
        if values.keys() != cls.options.keys():
            raise TypeError(f"unknown or missing options: {sorted(values.keys() ^ cls.options.keys())}")
        made = object.__new__(cls)
        vars(made).update(values, given=given & cls.options.keys())
        return made

    def by_name(self) -> dict[str, object]:
        """The values. Those of stored options are fit for JSON."""
        return {name: getattr(self, name) for name in self.options}

    @classmethod
    def restored(cls, stored: Mapping[str, object]) -> Self:
        """From the values that any release stored."""
        earlier = {name: o.default if o.formerly is REQUIRED else o.formerly for name, o in cls.options.items()}
        return cls._holding({k: v for k, v in earlier.items() if v is not REQUIRED} | dict(stored), frozenset())

    def but(self, **parsed: object) -> Self:
        return self._holding(self.by_name() | parsed, self.given)

    def unless_given(self, **parsed: object) -> Self:
        """With other defaults."""
        return self.but(**{name: value for name, value in parsed.items() if name not in self.given})

    def with_keywords(self, **keywords: Any) -> Self:
        """As if the user had given these too."""
        given = {name: self.options[name].parse(value, name) for name, value in keywords.items() if value is not None}
        return self._holding(self.by_name() | given, self.given.union(given))

    def part(self, kind: type[Part]) -> Part:
        """The options of one base class. Any that this class lacks take their defaults."""
        return kind._holding({name: getattr(self, name, o.default) for name, o in kind.options.items()}, self.given)
