"""`[parameters]`: names for the numbers of a model. A name is looked up, and never evaluated."""

import re
from functools import cache
from math import isfinite
from typing import Any

from pydantic import TypeAdapter

from nrf.core.messages import nearest, refuse, shown
from nrf.core.section import Table
from nrf.core.values import plain_name
from nrf.errors import SpecError
from nrf.models.base import MODELS

NAME = re.compile(r"[^\W\d]\w*")

_FACTOR = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_MULTIPLE = re.compile(rf"\s*([-+−]?)\s*(?:({_FACTOR})\s*\*\s*)?({NAME.pattern})\s*")
_FORMS = 'Write it as "J", "-J" or "0.5 * J"'


def with_parameters(tables: Table) -> Table:
    """Return TOML data without its [parameters], and with their values in [model]."""
    if "parameters" not in tables:
        return tables
    others = {name: table for name, table in tables.items() if name != "parameters"}
    substitution = _Substitution(tables["parameters"], tables.get("model"))
    if not isinstance(tables.get("model"), dict):
        return others
    return others | {"model": substitution.model()}


class _Substitution:
    def __init__(self, parameters: Any, model: Any) -> None:
        if not isinstance(parameters, dict):
            raise SpecError(f"parameters = {shown(parameters)}: this must be a section of numbers.")
        refuse(
            f"parameters.{name} = {shown(value)}: a parameter is one real number, with a name of "
            "letters, digits and underscores. Correct it."
            for name, value in parameters.items()
            if not (NAME.fullmatch(name) and type(value) in (int, float) and isfinite(value))
        )
        self.parameters = parameters
        self.keys = model
        self.used: set[str] = set()

    def model(self) -> Table:
        cls = MODELS.get(str(plain_name(self.keys.get("kind"))))
        if not cls:
            return dict(self.keys)
        self.texts = _text_keys(cls) | {"kind"}
        table: Table = self._substituted("model", self.keys)
        refuse(
            f'parameters.{name}: nothing in [model] uses it. Write "{name}" in place of a number '
            "there, or remove it."
            for name in self.parameters.keys() - self.used
        )
        return table

    def _substituted(self, key: str, value: Any) -> Any:
        if isinstance(value, dict):
            texts = () if key == "model.parameters" else self.texts  # those names are the user's
            return {
                name: each if name in texts else self._substituted(f"{key}.{name}", each)
                for name, each in value.items()
            }
        if isinstance(value, list):
            return [self._substituted(key, each) for each in value]
        return self._number(key, value) if isinstance(value, str) else value

    def _number(self, key: str, text: str) -> Any:
        """Return the value of a text that names a parameter, and any other text as it is."""
        multiple = _MULTIPLE.fullmatch(text)
        if not multiple:
            if self.parameters.keys() & NAME.findall(text) and re.search(r"[-+*()^]", text):
                raise SpecError(f"{key} = {shown(text)}: nrf evaluates no formula. {_FORMS}.")
            return text
        sign, factor, name = multiple.groups()
        if name not in self.parameters:
            if key.startswith("model.parameters") and not (sign or factor):
                return text
            fix = nearest(name, self.parameters) if self.parameters else "Add it."
            raise SpecError(f"{key} = {shown(text)}: [parameters] has no {name}. {fix}")
        self.used.add(name)
        value = self.parameters[name] * (float(factor) if factor else 1)
        return -value if sign in ("-", "−") else value


@cache
def _text_keys(cls: type) -> frozenset[str]:
    """Return the keys of a model, at any depth, that hold text. "B" may be an operator there."""
    schema = TypeAdapter(cls).json_schema()
    tables = [schema, *schema.get("$defs", {}).values()]
    return frozenset(
        name
        for table in tables
        for name, own in table.get("properties", {}).items()
        if "'string'" in str(own) and "'number'" not in str(own) and "'integer'" not in str(own)
    )
