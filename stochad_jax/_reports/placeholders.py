"""What a price gets in place of a term that is not a number, until it uses that term."""

from typing import Any, NoReturn

_ARITHMETIC = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow")
_USES = (
    *_ARITHMETIC,
    *(f"r{name}" for name in _ARITHMETIC),
    *("eq", "ne", "lt", "le", "gt", "ge", "neg", "abs", "bool", "int", "float", "index", "hash"),
    *("len", "getitem", "contains", "array"),
)


class UnusableColumnError(TypeError, ValueError):
    """A column holds dates, blanks, or entries of different lengths."""


class NoNumber:
    """The term from a column of dates or the like. A price may ignore it, but not use it."""

    def __init__(self, complaint: str) -> None:
        self._complaint = complaint

    def refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise UnusableColumnError(self._complaint)

    def __getattr__(self, name: str) -> NoReturn:
        raise (AttributeError if name.startswith("_") else TypeError)(self._complaint)

    def __repr__(self) -> str:
        return f"<{self._complaint}>"


class TextWanted(BaseException):
    """A price has used the text of this column. Its own `except Exception` must not hide that."""

    def __init__(self, column: int) -> None:
        super().__init__("Use the text of a trade in price itself, and not only in a custom rule.")
        self.column = column


class _Text:
    """The term from a column of text that the price has not been seen to use."""

    _column: int

    def ask(self, *_: Any, **__: Any) -> NoReturn:
        raise TextWanted(self._column)

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_") or not hasattr(str, name):
            raise AttributeError(name)
        self.ask()


for _name in _USES:
    setattr(NoNumber, f"__{_name}__", NoNumber.refuse)
for _name in (*_USES, "iter", "str", "format"):
    setattr(_Text, f"__{_name}__", _Text.ask)


def unread_text(column: int) -> _Text:
    """A placeholder. Code that refuses all but real strings names its type, and so its column."""
    return type(type_name(column), (_Text,), {"_column": column})()


def type_name(column: int) -> str:
    return f"Column{column}AsText"
