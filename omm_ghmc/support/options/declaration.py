"""An option is declared once, as a field of a `Declared` class.

Its keyword, its help, its key in a job file and its stored value all follow from that declaration.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from inspect import Parameter, Signature
from typing import (
    TYPE_CHECKING,
    Any,
    ClassVar,
    Generic,
    Literal,
    Self,
    TypeAlias,
    TypedDict,
    TypeVar,
    Unpack,
    dataclass_transform,
)

from omm_ghmc.support.errors import GHMCError, suggestion

Given = TypeVar("Given")
Parsed = TypeVar("Parsed")
Part = TypeVar("Part", bound="Declared")
Parser = Callable[[Any, str], Parsed]  # takes the user's value, which may be anything, and the option's name
Auto: TypeAlias = Literal["auto"]

REQUIRED = Parameter.empty  # the default of an option that has none


def is_word(value: object, word: str) -> bool:
    """Return whether a user's value spells this word, in any letter case."""
    return isinstance(value, str) and value.strip().lower() == word


@dataclass(frozen=True)
class Option(Generic[Given, Parsed]):
    """One option. To a type checker, it is a keyword of type `Given` and an attribute of type `Parsed`.

    Attributes
    ----------
    parser
        Checks the user's value, and converts it to OpenMM's units.
    help
        One short sentence in plain text, with no full stop. It is also the comment in the job template.
    default
        Already parsed. None means "none", or that the code which uses the option decides.
    kind
        The type, in the words of a docstring.
    details
        The rest of the help, in reStructuredText. Each line of it is a paragraph, or an item of a list.
    unit
        The unit of a bare number and of the parsed value, spelled as in a job file.
    automatic
        Whether a run may replace `default` by a value that suits it. The help then gives the default as "auto", and
        that word means the same as leaving the keyword out.
    default_word
        How a user writes the default, if that is a word which the parser turns into something else.
    example
        The value in the job template, where the default would show nothing.
    in_jobs
        Whether it is a key of a job file's [sampling] table.
    formerly
        The value for a stored run that is older than the option, if that is not the default.
    positional, settable
        Whether a user may give it by position, and whether a user may give it at all.
    """

    parser: Parser[Parsed]
    help: str
    default: object = REQUIRED
    kind: str = ""
    details: str = ""
    unit: str = ""
    automatic: bool = False
    default_word: str = ""
    example: object = None
    in_jobs: bool = True
    formerly: object = REQUIRED
    positional: bool = False
    settable: bool = True

    if TYPE_CHECKING:

        def __get__(self, instance: object, owner: type) -> Parsed: ...
        def __set__(self, instance: object, value: Given | None) -> None: ...

    @property
    def shown_default(self) -> object:
        """The default as the signature and the help give it."""
        if self.automatic:
            return "auto"
        return self.default_word or self.default

    def asks_for_default(self, value: object) -> bool:
        """Return whether a user's value means the same as leaving the keyword out."""
        if self.default is REQUIRED:
            return False
        return value is None or (self.automatic and is_word(value, "auto"))

    def parse(self, value: object, name: str) -> object:
        """Return a user's value, checked and converted."""
        if self.asks_for_default(value):
            return self.default
        return self.parser(value, name)


class Wording(TypedDict, total=False):
    """The fields of an Option that one public function may put otherwise than another."""

    help: str
    kind: str
    details: str
    automatic: bool


class _Further(TypedDict, total=False):
    """The fields of an Option that a declaration gives by keyword."""

    kind: str
    details: str
    unit: str
    automatic: bool
    default_word: str
    example: object
    in_jobs: bool
    formerly: object


def option(
    parser: Parser[Parsed], help: str, *, default: object = REQUIRED, **further: Unpack[_Further]
) -> Option[Any, Parsed]:
    """Declare an option that a user may give. `Option` describes the arguments."""
    return Option(parser, help, default, **further)


def derived(
    parser: Parser[Parsed], help: str, *, default: object, formerly: object = REQUIRED, init: Literal[False] = False
) -> Option[Any, Parsed]:
    """Declare a value that is stored with the options, but that no user gives. Only type checkers read `init`."""
    return Option(parser, help, default, formerly=formerly, in_jobs=False, settable=False)


def redeclared(owner: type["Declared"], name: str, *, default: object, **further: Unpack[_Further]) -> Option[Any, Any]:
    """Declare another class's option again, with a default that suits this class."""
    return replace(owner.options[name], default=default, **further)


def _signature(options: Mapping[str, Option[Any, Any]], names: Iterable[str]) -> Signature:
    """Return the signature that has these options as its parameters."""
    parameters = []
    for name in names:
        declared = options[name]
        kind = Parameter.POSITIONAL_OR_KEYWORD if declared.positional else Parameter.KEYWORD_ONLY
        parameters.append(Parameter(name, kind, default=declared.shown_default))
    return Signature(sorted(parameters, key=lambda parameter: parameter.kind))


@dataclass_transform(kw_only_default=True, field_specifiers=(option, derived, redeclared))
class _Fields:
    """Tells type checkers that the fields of a subclass are the parameters of its constructor."""


class Declared(_Fields):
    """Parsed options, which never change. A keyword that is None takes its default.

    The fields of a subclass with `kw_only=False` are positional.

    Attributes
    ----------
    given
        The names of the options that the user chose.
    options
        All declarations by name, inherited ones included.
    sections
        Set by the class of a public function's parameters: the names that its help lists, under each title. An option
        that is not listed is still parsed, so that the function can say why it refuses it.
    reworded
        Set by a subclass: its changes to the help of inherited options.
    signature
        The listed parameters, in the order of `sections`.
    """

    options: ClassVar[dict[str, Option[Any, Any]]] = {}
    sections: ClassVar[dict[str, list[str]]] = {}
    reworded: ClassVar[dict[str, Wording]] = {}
    signature: ClassVar[Signature]
    _accepted: ClassVar[Signature]
    if TYPE_CHECKING:

        @property
        def given(self) -> frozenset[str]: ...

    def __init_subclass__(cls, kw_only: bool = True) -> None:
        """Gather the options of the bases and of the class itself, and make its signatures."""
        cls.options = {}
        for base in cls.__bases__:
            cls.options.update(getattr(base, "options", {}))
        for name, member in vars(cls).items():
            if isinstance(member, Option):
                cls.options[name] = replace(member, positional=not kw_only)
        for name, wording in vars(cls).get("reworded", {}).items():
            cls.options[name] = replace(cls.options[name], **wording)

        settable = [name for name, declared in cls.options.items() if declared.settable]
        listed = [name for names in cls.sections.values() for name in names]
        cls._accepted = _signature(cls.options, settable)
        cls.signature = _signature(cls.options, listed or settable)

    def __init__(self, *arguments: object, **keywords: object) -> None:
        for name in keywords:
            if name not in self._accepted.parameters:
                raise GHMCError(f"Unknown keyword '{name}'. {suggestion(name, self.signature.parameters)}")
        chosen = self._parsed(self._accepted.bind(*arguments, **keywords).arguments)
        defaults = {name: declared.default for name, declared in self.options.items()}
        vars(self).update(defaults | chosen, given=frozenset(chosen))

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"{type(self).__name__} never changes. Use but({name}=...).")

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value!r}" for name, value in self.by_name().items())
        return f"{type(self).__name__}({values})"

    @classmethod
    def _parsed(cls, values: Mapping[str, object]) -> dict[str, object]:
        """Return a user's values parsed, without those that only ask for the default."""
        chosen = {}
        for name, value in values.items():
            declared = cls.options[name]
            if not declared.asks_for_default(value):
                chosen[name] = declared.parser(value, name)
        return chosen

    @classmethod
    def _from_parsed(cls, values: Mapping[str, object], given: frozenset[str]) -> Self:
        """Return an instance with a parsed value for every option."""
        if values.keys() != cls.options.keys():
            raise TypeError(f"unknown or missing options: {sorted(values.keys() ^ cls.options.keys())}")
        made = object.__new__(cls)
        vars(made).update(values, given=given.intersection(cls.options))
        return made

    @classmethod
    def restored(cls, stored: Mapping[str, object]) -> Self:
        """Return an instance with the values that a run stored. An option newer than the run gets its former value."""
        values: dict[str, object] = {}
        for name, declared in cls.options.items():
            if declared.formerly is not REQUIRED:
                values[name] = declared.formerly
            elif declared.default is not REQUIRED:
                values[name] = declared.default
        values.update(stored)
        return cls._from_parsed(values, frozenset())

    def by_name(self) -> dict[str, object]:
        """Return the values. Those of stored options are fit for JSON."""
        return {name: getattr(self, name) for name in self.options}

    def but(self, **parsed: object) -> Self:
        """Return a copy with these values, which do not count as the user's choice."""
        return self._from_parsed(self.by_name() | parsed, self.given)

    def unless_given(self, **parsed: object) -> Self:
        """Return a copy with these values for the options that the user did not choose."""
        return self.but(**{name: value for name, value in parsed.items() if name not in self.given})

    def with_keywords(self, **keywords: object) -> Self:
        """Return a copy as if the user had given these keywords too. One that is None changes nothing."""
        chosen = self._parsed({name: value for name, value in keywords.items() if value is not None})
        return self._from_parsed(self.by_name() | chosen, self.given.union(chosen))

    def part(self, base: type[Part]) -> Part:
        """Return the options of one base class alone."""
        values = {name: getattr(self, name) for name in base.options}
        return base._from_parsed(values, self.given)
